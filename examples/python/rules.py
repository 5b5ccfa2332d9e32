"""What a 2PC participant answers to each message. docs/wire.md gives the rules."""

import secrets
import time
from collections.abc import Iterator

from assent.v1 import link_pb2 as link
from assent.v1 import transactions_pb2 as pb
from ledger import Key, Ledger, Refusal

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

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.incarnation = secrets.randbits(32)
        # P1. Memory is enough, since a Prepare for an earlier run names another incarnation.
        self._over: set[str] = set()
        self._floor = ""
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
                self._over.add(tx)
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

    def _prepare(self, prepare: link.Prepare) -> link.Vote:
        tx = text(prepare.id)
        key, vote = (tx, prepare.branch), link.Vote(id=prepare.id, branch=prepare.branch)
        # Never a no: an earlier run, or this one, may have voted yes.
        if prepare.incarnation != self.incarnation:
            vote.unsure = "the participant has restarted"
        elif key in self._votes:
            return self._votes[key]
        elif tx in self._over or tx <= self._floor or self._ledger.is_committed(key) is not None:
            vote.unsure = "the branch is already over"
        else:
            try:
                if len(self._votes) >= MAX_BRANCHES:
                    raise Refusal(pb.CAUSE_KIND_UNAVAILABLE, "too many branches are unsettled")
                roster = prepare.roster.SerializeToString()
                balances = self._ledger.prepare(key, roster, prepare.commands)
            except Refusal as refusal:
                self._over.add(tx)
                vote.no.kind, vote.no.reason = refusal.kind, refusal.reason
                return vote
            vote.yes.SetInParent()
            for balance in balances:
                vote.yes.outputs.add().rows.add().values.add(data=balance)
            self._votes[key] = vote
            self._overdue_at[key] = time.monotonic() + prepare.timeout_ms / 1000 + 1
        return vote

    def _finish(self, key: Key, fate: link.Fate.ValueType) -> bool:
        """Carries out the outcome, and returns whether the branch has ended as told."""
        if fate not in (link.FATE_COMMIT, link.FATE_ABORT, link.FATE_EXPIRED):
            return False
        self._over.add(key[0])  # Bars a Prepare that this outcome has overtaken.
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
        now = time.monotonic()
        for key, roster in self._ledger.branches().items():
            report = link.Report(id=parse(key[0]), branch=key[1])
            if roster:
                report.roster.ParseFromString(roster)
            yield link.Envelope(report=report), now > self._overdue_at.setdefault(key, now + 10)

    def damage(self) -> Iterator[link.Envelope]:
        for (tx, _), reason in self._damaged.items():
            yield link.Envelope(damaged=link.Notice(id=parse(tx), reason=reason))

    def sweep(self) -> None:
        """Drops ids that are older than the longest transaction, and lifts the floor over them."""
        oldest = (time.time() - MAX_TRANSACTION) * 1e6
        dropped = {tx for tx in self._over if parse(tx).time < oldest}
        self._over -= dropped
        self._floor = max([self._floor, *dropped])
