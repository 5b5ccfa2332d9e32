"""The Python client and participant against real nodes. ASSENT names the `assent` executable."""

import contextlib
import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path

from assent.v1 import link_pb2 as link
from assent.v1 import transactions_pb2 as pb
from client import Client, work
from cluster import Cluster
from ledger import FORMAT_1, Ledger
from rules import MAX_TRANSACTION, Rules, parse, text

HERE = Path(__file__).parent
TRANSFER = [work("ledger: add alice -10"), work("a: add bob 10")]
HOUR = 3600 * 10**6


class WithFolder(unittest.TestCase):
    def setUp(self):
        self.dir = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.db = self.dir / "ledger.db"

    def query(self, sql):
        with contextlib.closing(sqlite3.connect(self.db, timeout=60)) as db:
            return db.execute(sql).fetchall()

    def balance(self):
        return sum(balance for (balance,) in self.query("SELECT balance FROM accounts"))


class OnACluster(WithFolder):
    def setUp(self):
        super().setUp()
        self.config = self.dir / "cluster.toml"
        text = 'name = "python"\ntimeouts = { suspect = "20s", clock_skew = "100ms" }\n'
        for name, role in [("tm", "coordinator"), ("a", "participant")]:
            # Bound and not listening: the node can bind it too, and the system gives it to nobody.
            port = self.enterContext(socket.socket())
            port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            port.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{port.getsockname()[1]}"
            text += f'[[node]]\nname = "{name}"\nrole = "{role}"\naddress = "{address}"\n'
        self.config.write_text(text + '[[node]]\nname = "ledger"\nrole = "participant"\n')
        self.client = Client(Cluster.load(self.config), patience=60)
        self.tm = self.node("coordinator", "tm")
        self.node("participant", "a")
        self.ledger = self.start_ledger()
        self.run_once_connected("ledger: add alice 100", "a: add bob 0")

    def spawn(self, *command):
        log = self.enterContext(open(self.dir / "log", "a"))
        process = subprocess.Popen(command, stderr=log)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def node(self, role, name, *flags):
        program = os.environ["ASSENT"]
        return self.spawn(program, role, "--node", name, "--config", self.config, *flags)

    def start_ledger(self):
        return self.spawn(sys.executable, HERE / "participant.py", self.config, "ledger", self.db)

    def eventually(self, holds):
        deadline = time.monotonic() + 60
        while not holds():
            self.assertLess(time.monotonic(), deadline, (self.dir / "log").read_text())
            time.sleep(0.05)

    def commit(self, *items):
        return self.client.commit(self.client.begin(), [work(item) for item in items])

    def run_once_connected(self, *items):
        self.eventually(lambda: self.commit(*items).state == pb.STATE_COMMITTED)
        self.wait_settled()

    def wait_settled(self):
        self.eventually(lambda: not self.query("SELECT * FROM branches"))

    def balances(self):
        self.wait_settled()
        command = [os.environ["ASSENT"], "get", "a", "bob", "--config", self.config]
        return self.balance(), int(subprocess.check_output(command))

    def crash_both_at(self, point):
        """Ends the TM at `point` of a transfer, kills the prepared ledger, and restarts both."""
        self.tm.kill()
        self.tm.wait()
        self.tm = self.node("coordinator", "tm", "--crash-at", f"{point}:2")
        self.run_once_connected("ledger: add alice 0", "a: add bob 0")
        tx = self.client.begin()
        hasty = Client(Cluster.load(self.config), patience=2)
        self.eventually(
            lambda: (
                self.assertEqual(hasty.commit(tx, TRANSFER).state, pb.STATE_UNKNOWN)
                or self.tm.poll() is not None
            )
        )
        self.eventually(lambda: self.query("SELECT tx, committed FROM branches") == [(tx, 0)])
        self.ledger.kill()
        self.ledger.wait()
        self.assertEqual(self.balance(), 100)
        self.start_ledger()
        self.node("coordinator", "tm")
        return self.balances(), self.client.commit(tx, TRANSFER).state

    def test_commits_and_aborts_with_the_built_in_store(self):
        verdict = self.client.commit(self.client.begin(), TRANSFER)
        self.assertEqual(verdict.state, pb.STATE_COMMITTED)
        self.assertEqual([out.rows[0].values[0].data for out in verdict.outputs], [b"90", b"10"])
        for items, by, kind in [
            (["ledger: add alice -91", "a: add bob 91"], "ledger", pb.CAUSE_KIND_REJECTED),
            (["ledger: add alice 11", "a: add bob -11 min 0"], "a", pb.CAUSE_KIND_REJECTED),
            (["ledger: add alice 1", "ledger: add alice x"], "ledger", pb.CAUSE_KIND_INVALID),
            (["nobody: add alice 1"], "tm", pb.CAUSE_KIND_INVALID),
        ]:
            verdict = self.commit(*items)
            found = (verdict.state, verdict.cause.by, verdict.cause.kind)
            self.assertEqual(found, (pb.STATE_ABORTED, by, kind))
            self.assertEqual(self.balances(), (90, 10))
        command = [sys.executable, HERE / "client.py", self.config, "ledger: add alice 5"]
        self.assertTrue(subprocess.check_output(command).startswith(b"committed 2pc-"))
        self.assertEqual(self.balances(), (95, 10))

    def test_commits_go_on_when_the_clock_of_the_tm_steps(self):
        clock = self.dir / "clock"
        clock.write_text("0")
        self.tm.kill()
        self.tm.wait()
        self.node("coordinator", "tm", "--clock-offset-file", clock)
        for hours in 0, 8, -8:
            (self.dir / "next").write_text(str(hours * HOUR // 1000))
            (self.dir / "next").replace(clock)
            self.run_once_connected("ledger: add alice -10", "a: add bob 10")
        self.assertEqual(self.balances(), (70, 30))

    def test_a_branch_commits_after_a_crash(self):
        outcome = self.crash_both_at("coordinator.after-decision")
        self.assertEqual(outcome, ((90, 10), pb.STATE_COMMITTED))

    def test_a_branch_aborts_after_a_crash(self):
        outcome = self.crash_both_at("coordinator.after-first-prepare")
        self.assertEqual(outcome, ((100, 0), pb.STATE_ABORTED))


class TheRules(WithFolder):
    """Orders of messages that a live cluster rarely shows."""

    def setUp(self):
        super().setUp()
        self.now = 0.0
        self.restart()
        self.id = parse(f"2pc-{int(time.time() * 1e6):014x}-00000001-00000002")

    def restart(self):
        self.rules = Rules(Ledger(self.db), lambda: self.now)

    def prepare(self, incarnation=None):
        incarnation = self.rules.incarnation if incarnation is None else incarnation
        commands = [work("ledger: add alice 5").command]
        prepare = link.Prepare(id=self.id, incarnation=incarnation, commands=commands)
        return self.rules.answer(link.Envelope(prepare=prepare))[0].vote

    def canvass(self):
        vote = self.rules.answer(link.Envelope(canvass=link.Canvass(id=self.id)))[0].vote
        return vote.WhichOneof("answer")

    def finish(self, fate):
        finish = link.Finish(id=self.id, fate=fate, receipt=b"")
        return [
            reply.finished.progress for reply in self.rules.answer(link.Envelope(finish=finish))
        ]

    def test_repeats_change_nothing(self):
        vote = self.prepare()
        self.assertTrue(vote.HasField("yes"))
        self.assertEqual(self.prepare(), vote)
        for step in ["commit", "repeat", "restart", "settle"]:
            if step == "settle":
                settled = link.Settled(id=self.id, fate=link.FATE_COMMIT)
                self.rules.answer(link.Envelope(settled=settled))
                self.assertEqual(self.query("SELECT * FROM branches"), [])
            if step in ("restart", "settle"):
                self.restart()
            self.assertEqual(self.finish(link.FATE_COMMIT), [link.Finished.PROGRESS_DONE])
            self.assertEqual(self.balance(), 5)

    def test_an_abort_bars_the_prepare_that_it_overtook(self):
        self.finish(link.FATE_ABORT)
        self.assertTrue(self.prepare().HasField("unsure"))
        earlier = self.rules.incarnation
        self.restart()
        self.assertTrue(self.prepare(earlier).HasField("unsure"))
        self.assertEqual(self.canvass(), "unsure")

    def test_a_dropped_id_is_still_barred(self):
        self.finish(link.FATE_ABORT)
        self.now += MAX_TRANSACTION + 1
        self.rules.sweep()
        self.assertTrue(self.prepare().HasField("unsure"))
        self.id.time -= 1
        self.assertTrue(self.prepare().HasField("unsure"))

    def test_an_id_that_has_just_ended_bars_no_other_whatever_its_date(self):
        self.id.time -= 8 * HOUR
        self.finish(link.FATE_ABORT)
        self.now += MAX_TRANSACTION - 1
        self.rules.sweep()
        self.id.time -= 1
        self.assertTrue(self.prepare().HasField("yes"))

    def test_a_run_whose_clock_was_ahead_spoils_no_other(self):
        self.prepare()
        self.rules.answer(link.Envelope(settled=link.Settled(id=self.id, fate=link.FATE_COMMIT)))
        self.now += MAX_TRANSACTION + 1
        self.rules.sweep()
        self.id.incarnation += 1
        self.id.time -= 8 * HOUR
        self.assertTrue(self.prepare().HasField("yes"))
        # A branch that the ledger never had does not pass for a forgotten one.
        self.id.time += 1
        self.assertEqual(self.finish(link.FATE_COMMIT), [])

    def test_a_ledger_of_format_1_keeps_its_mark(self):
        self.db = self.dir / "old.db"
        with contextlib.closing(sqlite3.connect(self.db)) as db, db:
            db.executescript(FORMAT_1.format(store=7))
            db.execute("UPDATE meta SET forgotten = ?", (text(self.id),))
        self.restart()
        self.id.incarnation += 1
        self.id.time -= 1
        self.assertEqual(self.finish(link.FATE_COMMIT), [link.Finished.PROGRESS_DONE])
        self.id.time += 2
        self.assertEqual(self.finish(link.FATE_COMMIT), [])

    def test_a_prepared_branch_keeps_its_vote_and_lock_across_a_restart(self):
        self.prepare()
        self.restart()
        self.assertEqual(self.finish(link.FATE_UNSPECIFIED), [])
        self.assertEqual(self.canvass(), "yes")
        self.id.time += 1
        self.assertEqual(self.prepare().no.kind, pb.CAUSE_KIND_CONFLICT)

    def test_a_commit_without_evidence_is_damage_until_cleared(self):
        self.assertEqual(self.finish(link.FATE_COMMIT), [])
        self.assertEqual([notice.damaged.id for notice in self.rules.damage()], [self.id])
        self.rules.answer(link.Envelope(clear=link.Notice(id=self.id)))
        self.assertEqual(self.finish(link.FATE_COMMIT), [link.Finished.PROGRESS_DONE])
        self.assertEqual(list(self.rules.damage()), [])
