"""The blocking client."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self, TypeVar

from . import _libraries
from ._errors import Unavailable
from ._managers import Managers, Path, Protocol
from ._state import HEADER, Headers, Hook, State, id_in, own_statements, pause_before
from ._statements import Isolation
from ._status import Status
from ._trace import Traceparent, of_opentelemetry

T = TypeVar("T")


class BaseTransaction:
    """What every kind of transaction offers."""

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def id(self) -> str:
        """The transaction's id. Save it if you may need to ask for the outcome after a crash."""
        return self._state.id

    @property
    def headers(self) -> dict[str, str]:
        """The HTTP headers that bring a called service into this transaction."""
        return {HEADER: self.id}

    def on_commit(self, hook: Callable[[], object]) -> None:
        """Calls `hook` once the transaction has committed everywhere. Its errors are logged."""
        self._state.require_open()
        self._state.hooks.append(Hook("committed", hook))


class Owned(BaseTransaction):
    """What a transaction offers only to the service that began it."""

    def add(self, participant: str, command: str, *args: object) -> None:
        """Has a participant run a named statement at the commit. Arguments are sent as `str`."""
        self._state.add(participant, command, args)

    @property
    def status(self) -> Status | None:
        """The answer to the commit, with the results of `add`. It is `None` until then."""
        return self._state.status


class JoinedTransaction(BaseTransaction):
    """A transaction that another service has begun, and will commit."""

    @contextmanager
    def branch(
        self, participant: str, connection: T, *, key: str = "", isolation: Isolation | None = None
    ) -> Iterator[T]:
        """Makes what the block does on `connection` a part of this transaction.

        `connection` leads to the database of `participant`. It is a psycopg or PyMySQL connection,
        a SQLAlchemy session or a Django connection. A second branch of one participant needs
        another `key`. Any error aborts the whole transaction, even if you catch it.
        """
        state = self._state
        state.require_open()
        try:
            with state.step():
                library = _libraries.blocking(connection, is_owner=state.is_owner)
                statements = state.join(participant, key).at(isolation)
                library.check(participant, statements)
                try:
                    with own_statements(participant):
                        library.begin(statements)
                    yield connection
                    library.flush()
                    with own_statements(participant):
                        library.prepare(statements)
                except BaseException:
                    library.give_up(statements)
                    raise
                state.hooks += library.hooks
        except BaseException as error:
            if (replacement := state.fail(error)) is not None:
                raise replacement from error.__cause__
            raise


class Transaction(JoinedTransaction, Owned):
    """A transaction that this service has begun. It commits when its `with` block ends."""


def _run_hooks(state: State) -> None:
    for hook in state.due_hooks():
        with state.logging_errors():
            hook()


def _watch(state: State) -> None:
    state.watch()
    _run_hooks(state)
    _libraries.leave_thread()


@contextmanager
def _ending(state: State) -> Iterator[None]:
    """Ends the transaction when the user's block ends."""
    error = None
    try:
        yield
    except BaseException as raised:
        error = raised
    state.seal(error)
    if state.reserve_watcher():
        threading.Thread(target=_watch, args=[state], name="assent-hooks", daemon=True).start()
        return
    error = state.end(error) or error
    _run_hooks(state)
    if error is not None:
        raise error


class BaseClient:
    """The settings that both clients take."""

    def __init__(
        self,
        urls: str | Sequence[str],
        *,
        token: str | None = None,
        cert_file: Path | None = None,
        ca_file: Path | None = None,
        cluster: str | None = None,
        request_timeout: float = 5,
        commit_timeout: float = 30,
        traceparent: Traceparent = of_opentelemetry,
    ) -> None:
        """Makes a client of the transaction managers at `urls`. It connects when it needs to.

        With TLS, give `ca_file`, and either a `token` or a `cert_file` that holds a certificate
        and its key. A node refuses the client if `cluster` is not the name of its cluster.
        `request_timeout` is how many seconds one manager gets to answer. A commit has
        `commit_timeout` in all, and gives one manager half of that. `traceparent` returns the W3C
        header of the current span, which by default comes from OpenTelemetry if you use that.
        """
        self._managers = Managers(
            urls,
            token=token,
            cert_file=cert_file,
            ca_file=ca_file,
            cluster=cluster,
            request_timeout=request_timeout,
            commit_timeout=commit_timeout,
            traceparent=traceparent,
        )

    def close(self) -> None:
        """Closes the idle connections."""
        self._managers.close()


class Client(BaseClient):
    """Runs transactions. Make one for the whole program, since threads may share it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def transaction(
        self, *, timeout: float | None = None, protocol: Protocol = "2pc"
    ) -> Iterator[Transaction]:
        """Begins a transaction, which commits if the block ends without an error.

        It stays open for `timeout` seconds, or by default for the cluster's longest time. The
        block's own errors pass through. Otherwise this raises `Aborted`, `Unknown`, `Unavailable`
        or `Refused`, and only after `Unknown` may the transaction have committed.
        """
        state = State(self._managers, self._managers.begin(protocol, timeout), is_owner=True)
        with _ending(state):
            yield Transaction(state)

    @contextmanager
    def joined(self, headers: Headers) -> Iterator[JoinedTransaction]:
        """Takes part in the transaction that a request's `headers` name. An error aborts it.

        Reply to the caller only after the block. Hooks run later, on a thread of their own.
        """
        state = State(self._managers, id_in(headers), is_owner=False)
        with _ending(state):
            yield JoinedTransaction(state)

    def run(
        self,
        work: Callable[[Transaction], T],
        *,
        attempts: int = 3,
        timeout: float | None = None,
        protocol: Protocol = "2pc",
    ) -> T:
        """Calls `work` in a transaction, and again in a new one after each retryable abort.

        A deadlock, lock timeout or serialization failure in a branch counts as such an abort.
        """
        attempt = 1
        while True:
            tx = None
            try:
                with self.transaction(timeout=timeout, protocol=protocol) as tx:
                    return work(tx)
            except Exception as error:
                may_retry = tx._state.may_retry(error) if tx else isinstance(error, Unavailable)
                if not may_retry or attempt >= attempts:
                    raise
            time.sleep(pause_before(attempt))
            attempt += 1

    def status(self, id: str, *, wait: float = 0) -> Status:
        """Asks for a status. It waits up to `wait` seconds for the outcome to be applied."""
        return self._managers.status(id, wait)
