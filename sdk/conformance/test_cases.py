"""The cases that every SDK must pass, on every library and engine that it supports."""

from contextlib import closing

import pytest
from servers import eventually


def sql(text, **options):
    return {"do": "sql", "sql": text, **options}


def change(cents, account=1, **options):
    return sql(f"UPDATE accounts SET cents = cents + {cents} WHERE id = {account}", **options)


def branch(db, *steps, **options):
    return {"do": "branch", "db": db, "steps": steps, **options}


def add(participant, command, *args):
    return {"do": "add", "participant": participant, "command": command, "args": args}


RAISE, PAUSE, HOOK, INSERT = ({"do": do} for do in ("raise", "pause", "hook", "insert"))
CREDIT, DEBIT = branch("right", change(10)), branch("left", change(-10))
MOVED, UNMOVED = [90, 110], [100, 100]


def expect(result, type, **fields):
    assert {name: result.get(name) for name in ["type", *fields]} == {"type": type, **fields}, (
        result
    )


def hook_runs(sdk):
    def has_run():
        assert len(sdk.hooks) == 1

    eventually(has_run)


@pytest.fixture
def locked(sdk):
    """A connection outside Assent that holds the lock on account 2 of `left`."""
    with closing(sdk.server.connect("left_db")) as connection:
        connection.cursor().execute("BEGIN")
        connection.cursor().execute("SELECT * FROM accounts WHERE id = 2 FOR UPDATE")
        yield connection


@pytest.mark.parametrize("three_phase", [False, True])
def test_a_transfer_commits_and_then_runs_its_hooks(sdk, three_phase):
    def nothing_shows(_):
        assert (sdk.cents(), sdk.hooks) == (UNMOVED, [])

    steps = [branch("right", change(10), HOOK), DEBIT, PAUSE]
    result = sdk.run(*steps, on_pause=nothing_shows, three_phase=three_phase)
    expect(result, "done")
    assert result["ids"][0].startswith("3pc" if three_phase else "2pc")
    assert (sdk.cents(), len(sdk.hooks)) == (MOVED, 1)
    expect(sdk.ask("status", id=result["ids"][0]), "done", value="committed")


@pytest.mark.parametrize("failure", [RAISE, branch("left", change(-10), RAISE)])
def test_an_error_passes_through_and_aborts_without_a_retry(sdk, failure):
    result = sdk.run(branch("right", change(10), HOOK), failure, attempts=3)
    expect(result, "raised")
    sdk.ends_with(UNMOVED)
    assert (len(result["ids"]), sdk.hooks, sdk.requests("commit")) == (1, [], [[], []])
    expect(sdk.ask("status", id=result["ids"][0]), "done", value="aborted")


def test_a_commit_names_the_callers_span_unless_that_is_no_header(sdk):
    parent = "00-0af7651916cd43dd8448eb211c80319c-00f067aa0ba902b7-01"
    for given, sent in [(parent, parent), (parent + "\r\nOrigin: x", None)]:
        expect(sdk.run(add("a", "get", "k"), client={"traceparent": given}), "done")
        assert [sdk.relays[0].traceparents[kind] for kind in ("begin", "commit")] == [sent, sent]


def test_a_connection_is_kept_unless_the_server_is_mariadb(sdk):
    query = (
        "SELECT CONCAT('', CONNECTION_ID())"
        if sdk.server.is_xa
        else "SELECT '' || pg_backend_pid()"
    )
    before = sdk.ask("plain", db="left", sql=query, query=query)["value"]
    expect(sdk.run(CREDIT, DEBIT), "done")
    expect(sdk.run(branch("left", change(-10), RAISE)), "raised")
    is_kept = sdk.ask("plain", db="left", sql=query, query=query)["value"] == before
    assert is_kept == (sdk.server.engine != "mariadb" and sdk.library != "sqlalchemy_autocommit")


def test_a_branch_s_error_aborts_even_if_it_is_caught(sdk):
    expect(sdk.run(CREDIT, branch("left", RAISE, catch=True)), "aborted", retryable=False)
    sdk.ends_with(UNMOVED)


def test_a_swallowed_sql_error_aborts(sdk):
    work = branch("left", change(-10), change(-1000, swallow=True))
    expect(sdk.run(CREDIT, work), "aborted", retryable=False)
    sdk.ends_with(UNMOVED)


@pytest.mark.parametrize("verb", ["COMMIT", "ROLLBACK"])
@pytest.mark.parametrize("do", ["sql", "end"])
def test_work_that_ends_its_transaction_commits_nothing(sdk, verb, do):
    stray = {"do": do, "sql": verb, "swallow": True}
    result = sdk.run(CREDIT, branch("left", change(-1), stray, change(-9, swallow=True)))
    # A library that refuses the call has sent nothing, so the branch is whole.
    is_whole = do == "end" and sdk.library in ("psycopg", "psycopg_async", "django")
    expect(result, "done" if is_whole else "aborted")
    sdk.ends_with(MOVED if is_whole else UNMOVED)


def test_a_savepoint_recovers_from_an_error_only_on_postgres(sdk):
    failing = [sql("SAVEPOINT s"), change(-1000, swallow=True)]
    work = branch(
        "left", *failing, sql("ROLLBACK TO SAVEPOINT s", swallow=True), change(-10, swallow=True)
    )
    expect(sdk.run(CREDIT, work), "aborted" if sdk.server.is_xa else "done")
    sdk.ends_with(UNMOVED if sdk.server.is_xa else MOVED)


def test_an_orm_s_unflushed_row_is_part_of_the_branch(sdk):
    expect(sdk.run(branch("left", INSERT), RAISE), "raised")
    sdk.ends_with(UNMOVED)
    assert sdk.cents(3) == [None, None]
    expect(sdk.run(branch("left", INSERT)), "done")
    assert sdk.cents(3) == [7, None]


def test_a_retry_inserts_an_orm_s_row_again(sdk):
    def spoil_the_first(ids):
        if len(ids) == 1:
            sdk.cluster.kill("tm1")

    result = sdk.run(branch("left", INSERT), PAUSE, on_pause=spoil_the_first, attempts=5)
    expect(result, "done")
    assert (len(result["ids"]) > 1, sdk.cents(3)) == (True, [7, None])


def test_named_statements_run_beside_a_branch_and_return_rows(sdk):
    text = 'a "quote", a \\, a \n and é𝄞'
    named = [add(sdk.right, "add", "10"), add("a", "put", "k", text), add("a", "get", "k")]
    expect(sdk.run(DEBIT, *named), "done", results=[[], [], [[text]]])
    assert sdk.cents() == MOVED


def test_a_rejected_statement_is_an_abort_that_is_not_retried(sdk):
    result = sdk.run(branch("right", change(10), HOOK), add(sdk.left, "add", "-1000"), attempts=3)
    expect(result, "aborted", retryable=False, id=result["ids"][0])
    sdk.ends_with(UNMOVED)
    assert (len(result["ids"]), sdk.hooks) == (1, [])


def test_refused_work_frees_the_branches(sdk):
    expect(sdk.run(CREDIT, add("a", "put", "k", "x" * 1_100_000)), "refused")
    sdk.ends_with(UNMOVED)


def test_a_participant_that_cannot_be_joined_is_refused(sdk):
    expect(sdk.run(CREDIT, DEBIT, participants={"left": "a", "right": sdk.right}), "refused")
    sdk.ends_with(UNMOVED)


def test_another_participant_s_database_is_refused_before_the_work(sdk):
    result = sdk.run(DEBIT, participants={"left": sdk.right, "right": sdk.left})
    expect(result, "aborted", retryable=False)
    assert "is not the database" in result["text"]
    sdk.ends_with(UNMOVED)


def test_the_isolation_level_applies_to_the_branch(sdk):
    def read_holds_a_lock(_):
        if sdk.server.is_xa:
            with pytest.raises(Exception, match="NOWAIT|Lock wait"):
                sdk.server.sql("left_db", "SELECT * FROM accounts WHERE id = 1 FOR UPDATE NOWAIT")
        else:
            assert sdk.server.sql("left_db", "SELECT 1 FROM pg_locks WHERE mode = 'SIReadLock'")

    read = branch("left", sql("SELECT cents FROM accounts WHERE id = 1"), PAUSE)
    expect(sdk.run(read, serializable=True, on_pause=read_holds_a_lock), "done")


def test_a_second_branch_of_a_participant_needs_a_key(sdk):
    # Under Spring, all the work on one data source is one branch.
    result = sdk.run(DEBIT, branch("left", INSERT))
    expect(result, "done" if sdk.library == "spring" else "refused")
    if sdk.library != "spring":
        expect(sdk.run(DEBIT, branch("left", INSERT, key="second")), "done")
    assert (sdk.cents(), sdk.cents(3)) == ([90, 100], [7, None])


def test_a_cancelled_statement_aborts(sdk, locked):
    result = sdk.run(CREDIT, branch("left", change(-10), change(1, 2, cancel=True)))
    assert result["type"] in ("error", "aborted"), result
    locked.rollback()
    sdk.ends_with(UNMOVED)


def test_a_lock_timeout_is_retried(sdk, locked):
    def unlock_for_the_second(ids):
        if len(ids) == 2:
            locked.rollback()

    work = branch("left", change(-10), change(0, 2))
    result = sdk.run(
        PAUSE, CREDIT, work, timeout_ms=1500, attempts=8, on_pause=unlock_for_the_second
    )
    expect(result, "done")
    assert (len(result["ids"]) > 1, sdk.cents()) == (True, MOVED)


def test_a_lost_database_connection_aborts(sdk):
    end = (
        "KILL CONNECTION_ID()"
        if sdk.server.is_xa
        else "SELECT pg_terminate_backend(pg_backend_pid())"
    )
    work = branch("left", change(-1), sql(end, swallow=True), change(-9, swallow=True))
    expect(sdk.run(CREDIT, work), "aborted")
    sdk.ends_with(UNMOVED)


def test_a_dead_manager_is_passed_over(sdk, dead_url):
    client = {"urls": [dead_url, sdk.relays[1].url]}
    expect(sdk.run(CREDIT, client=client), "done")
    id = sdk.cluster.post("")["id"]
    expect(sdk.joined(id, DEBIT, client=client), "done")
    assert (sdk.cluster.post(f"/{id}/commit")["outcome"], sdk.cents()) == ("committed", MOVED)


def test_no_manager_means_that_nothing_ran(sdk, dead_url):
    result = sdk.run(CREDIT, client={"urls": [dead_url], "request_ms": 200})
    expect(result, "unavailable", ids=[])


@pytest.mark.parametrize("fault", ["lose_request", "lose_reply", "proxy_error", "stall"])
def test_a_commit_is_repeated_under_its_id_and_runs_once(sdk, fault):
    sdk.relays[0].faults["commit"] = fault
    client = {"commit_ms": 3000} if fault == "stall" else {}
    result = sdk.run(DEBIT, add(sdk.right, "add", "10"), attempts=3, client=client)
    # On a slow machine, the short deadline may also pass at the second manager.
    assert result["type"] == "done" or (fault, result["type"]) == ("stall", "unknown"), result
    assert sdk.requests("commit") == [result["ids"], result["ids"]]
    sdk.ends_with(MOVED)


def test_a_lost_answer_to_begin_is_harmless(sdk):
    sdk.relays[0].faults["begin"] = "lose_reply"
    expect(sdk.run(CREDIT, DEBIT), "done")
    assert sdk.cents() == MOVED


@pytest.mark.parametrize("fault", ["lose_request", "lose_reply"])
def test_a_join_is_never_repeated(sdk, fault):
    sdk.relays[0].faults["branches"] = fault
    result = sdk.run(branch("right", change(10), catch=True), DEBIT)
    expect(result, "aborted", retryable=True)
    assert (sdk.requests("branches"), sdk.requests("commit")) == ([result["ids"], []], [[], []])
    sdk.ends_with(UNMOVED)


@pytest.mark.parametrize("second", ["lose_request", "refuse"])
def test_an_unknown_outcome_is_neither_retried_nor_rolled_back(sdk, second):
    sdk.relays[0].faults["commit"], sdk.relays[1].faults["commit"] = "lose_request", second
    result = sdk.run(
        branch("right", change(10), HOOK), DEBIT, attempts=3, client={"commit_ms": 600}
    )
    [id] = result["ids"]
    expect(result, "unknown", id=id)
    assert (sdk.server.prepared(), sdk.requests("abort"), sdk.hooks) == (2, [[], []], [])
    expect(sdk.ask("status", id=id), "done", value="pending")
    assert (sdk.cluster.post(f"/{id}/commit")["outcome"], sdk.cents()) == ("committed", MOVED)


def direct(sdk):
    return {"urls": [f"http://{sdk.cluster.addresses[tm]}" for tm in ("tm1", "tm2")]}


def test_the_backup_finishes_a_killed_coordinator_s_commit(sdk):
    sdk.cluster.kill("tm1")
    sdk.cluster.start("tm1", "--crash-at", "coordinator.after-decision")
    sdk.cluster.heal()
    result = sdk.run(CREDIT, DEBIT, attempts=3, client=direct(sdk))
    expect(result, "done")
    sdk.ends_with(MOVED)
    assert (len(result["ids"]), sdk.cluster.is_running("tm1")) == (1, False)


def test_a_coordinator_that_is_killed_before_the_commit_gives_a_retryable_abort(sdk):
    kill = lambda _: sdk.cluster.kill("tm1")  # noqa: E731
    result = sdk.run(CREDIT, DEBIT, PAUSE, on_pause=kill, client=direct(sdk))
    expect(result, "aborted", retryable=True)
    sdk.ends_with(UNMOVED)


@pytest.mark.parametrize("verb", ["commit", "abort"])
def test_a_called_service_and_its_hooks_wait_for_the_caller(sdk, verb):
    id = sdk.cluster.post("")["id"]
    expect(sdk.joined(id, branch("right", change(10), HOOK), DEBIT), "done")

    def is_waiting():
        assert id in sdk.requests("status")[0]

    eventually(is_waiting)
    assert (sdk.server.prepared(), sdk.hooks, sdk.requests("commit")) == (2, [], [[], []])
    sdk.cluster.post(f"/{id}/{verb}")
    sdk.ends_with(MOVED if verb == "commit" else UNMOVED)
    if verb == "abort":
        # A later transaction's hook shows that the first has had its chance.
        expect(sdk.run(branch("left", change(0), HOOK)), "done")
    hook_runs(sdk)


@pytest.mark.parametrize("steps", [[CREDIT, RAISE], [RAISE]])
def test_a_called_service_s_error_aborts_the_transaction(sdk, steps):
    id = sdk.cluster.post("")["id"]
    expect(sdk.joined(id, *steps), "raised")
    assert sdk.cluster.post(f"/{id}/commit")["outcome"] == "aborted"
    sdk.ends_with(UNMOVED)


def test_a_repeated_call_does_no_work_twice(sdk):
    id = sdk.cluster.post("")["id"]
    expect(sdk.joined(id, CREDIT), "done")
    expect(sdk.joined(id, CREDIT), "refused")
    assert sdk.cluster.post(f"/{id}/commit")["outcome"] == "aborted"
    sdk.ends_with(UNMOVED)


def test_a_called_service_does_not_claim_an_abort_that_it_cannot_know(sdk):
    id = sdk.cluster.post("")["id"]
    sdk.cluster.post(f"/{id}/commit")
    expect(sdk.joined(id, CREDIT), "unknown", id=id)
    expect(sdk.joined(f"{id}/commit?", CREDIT), "refused")
    sdk.ends_with(UNMOVED)


def test_tls_takes_a_token_or_a_certificate_and_verifies_the_server(sdk, secure):
    keys = secure.folder / "keys"
    plain = {"urls": [f"https://{secure.addresses['tm1']}"]}
    trusting = {**plain, "ca_file": str(keys / "ca.pem")}
    token = (keys / "app.client.token").read_text()
    work = add("a", "put", "k", "v")
    expect(sdk.run(work, client={**trusting, "token": token}), "done")
    expect(
        sdk.run(work, client={**trusting, "cert_file": str(keys / "service.client.pem")}), "done"
    )
    expect(sdk.run(work, client={**trusting, "token": "wrong"}), "refused")
    expect(sdk.run(work, client={**trusting, "token": token, "cluster": "other"}), "refused")
    expect(sdk.run(work, client={**plain, "token": token, "request_ms": 300}), "unavailable")
    expect(sdk.run(work, client={"token": token}), "error", ids=[])
