"""What a 2PC participant answers to each message. docs/wire.md gives the rules."""

import secrets
import time
from collections.abc import Callable, Iterator

from assent.v1 import link_pb2 as link
from assent.v1 import transactions_pb2 as pb
from ledger import Key, Ledger, Refusal, run_and_time

MAX_TRANSACTION = 60.0
"""The cluster's timeouts.max_transaction, in seconds."""

MAX_BRANCHES = 10_000


def text(tx: link.TxId) -> str:
    protocol = "3pc" if tx.protocol == pb.PROTOCOL_THREE_PHASE else "2pc"
    return f"{protocol}-{tx.time:014x}-{tx.node:08x}-{tx.incarnation:08x}"


def parse(tx: str) -> link.TxId:
    at, node, incarnation = (int(part, 16) for part in tx.split("-")[1:])
    protocol = pb.PROTOCOL_THREE_PHASE if tx.startswith("3") else pb.PROTOCOL_TWO_PHASE
    return link.TxId(time=at, node=node, incarnation=incarnation, protocol=protocol)


def done(key: Key) -> link.Envelope:
    progress = link.Finished.PROGRESS_DONE
    return link.Envelope(finished=link.Finished(id=parse(key[0]), branch=key[1], progress=progress))


class Rules:
    """Call it from one thread, so that an abort can never overtake a prepare."""

    def __init__(self, ledger: Ledger, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._ledger = ledger
        self._now = monotonic
        self.incarnation = secrets.randbits(32)
        # P1. Memory is enough, since a Prepare for an earlier run names another incarnation.
        self._ended_at: dict[str, float] = {}
        # For each run of a TM, the time in the highest id that was dropped from `_ended_at`.
        self._marks: dict[str, int] = {}
        self._votes: dict[Key, link.Vote] = {}
        self._overdue_at: dict[Key, float] = {}
        self._damaged: dict[Key, str] = {}

    def answer(self, message: link.Envelope) -> list[link.Envelope]:
        """Returns the replies for the sender. What they depend on is on disk by then."""
        match message.WhichOneof("kind"):
            case "prepare":
                return [link.Envelope(vote=self._prepare(message.prepare))]
            case "canvass":
                key = (text(message.canvass.id), message.canvass.branch)
                vote = link.Vote(id=message.canvass.id, branch=key[1], unsure="it is not prepared")
                if self._ledger.is_committed(key) is False:
                    vote.yes.SetInParent()
                return [link.Envelope(vote=vote)]
            case "finish":
                key = (text(message.finish.id), message.finish.branch)
                return [done(key)] if self._finish(key, message.finish.fate) else []
            case "settled":
                tx, fate = text(message.settled.id), message.settled.fate
                for key in self._ledger.branches():
                    if key[0] == tx and self._finish(key, fate):
                        self._remove(key)
                self._bar(tx)
            case "clear":
                cleared = [key for key in self._damaged if key[0] == text(message.clear.id)]
                for key in cleared:
                    del self._damaged[key]
                    if self._ledger.is_committed(key):
                        self._remove(key)
                    else:
                        self._ledger.commit(key)  # Answers a repeated Finish from now on.
                return [done(key) for key in cleared]
        return []

    def _bar(self, tx: str) -> None:
        self._ended_at.setdefault(tx, self._now())

    def _is_barred(self, tx: str) -> bool:
        run, at = run_and_time(tx)
        return tx in self._ended_at or at <= self._marks.get(run, -1)

    def _prepare(self, prepare: link.Prepare) -> link.Vote:
        tx = text(prepare.id)
        key, vote = (tx, prepare.branch), link.Vote(id=prepare.id, branch=prepare.branch)
        # Never a no: an earlier run, or this one, may have voted yes.
        if prepare.incarnation != self.incarnation:
            vote.unsure = "the participant has restarted"
        elif key in self._votes:
            return self._votes[key]
        elif self._is_barred(tx) or self._ledger.is_committed(key) is not None:
            vote.unsure = "the branch is already over"
        else:
            try:
                if len(self._votes) >= MAX_BRANCHES:
                    raise Refusal(pb.CAUSE_KIND_UNAVAILABLE, "too many branches are unsettled")
                roster = prepare.roster.SerializeToString()
                balances = self._ledger.prepare(key, roster, prepare.commands)
            except Refusal as refusal:
                self._bar(tx)
                vote.no.kind, vote.no.reason = refusal.kind, refusal.reason
                return vote
            vote.yes.SetInParent()
            for balance in balances:
                vote.yes.outputs.add().rows.add().values.add(data=balance)
            self._votes[key] = vote
            self._overdue_at[key] = self._now() + prepare.timeout_ms / 1000 + 1
        return vote

    def _finish(self, key: Key, fate: link.Fate.ValueType) -> bool:
        """Carries out the outcome, and returns whether the branch has ended as told."""
        if fate not in (link.FATE_COMMIT, link.FATE_ABORT, link.FATE_EXPIRED):
            return False
        self._bar(key[0])  # Bars a Prepare that this outcome has overtaken.
        committed = self._ledger.is_committed(key)
        if fate == link.FATE_COMMIT:
            if committed is False:
                self._ledger.commit(key)
            elif committed is None and not self._ledger.may_have_forgotten(key[0]):
                self._damaged[key] = "the ledger has lost the branch"  # F1: no evidence.
        elif committed and fate == link.FATE_ABORT:
            self._damaged[key] = "it was committed, but the outcome is abort"
        else:
            self._remove(key)
        return key not in self._damaged

    def _remove(self, key: Key) -> None:
        self._ledger.remove(key)
        self._votes.pop(key, None)
        self._overdue_at.pop(key, None)

    def reports(self) -> Iterator[tuple[link.Envelope, bool]]:
        """A Report for each branch that awaits news, and whether its owner is overdue."""
        now = self._now()
        for key, roster in self._ledger.branches().items():
            report = link.Report(id=parse(key[0]), branch=key[1])
            if roster:
                report.roster.ParseFromString(roster)
            yield link.Envelope(report=report), now > self._overdue_at.setdefault(key, now + 10)

    def damage(self) -> Iterator[link.Envelope]:
        for (tx, _), reason in self._damaged.items():
            yield link.Envelope(damaged=link.Notice(id=parse(tx), reason=reason))

    def sweep(self) -> None:
        """Drops the ids that ended a whole transaction's time ago, and lifts their runs' marks."""
        long_ago = self._now() - MAX_TRANSACTION
        for tx in [tx for tx, ended_at in self._ended_at.items() if ended_at < long_ago]:
            del self._ended_at[tx]
            run, at = run_and_time(tx)
            self._marks[run] = max(at, self._marks.get(run, -1))
