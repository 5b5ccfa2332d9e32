"""A client of Assent: python client.py FILE 'ledger: add alice -10' 'a: add bob 10'"""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import grpc

from assent.v1 import transactions_pb2 as pb
from assent.v1.transactions_pb2_grpc import TransactionsStub
from cluster import Cluster

T = TypeVar("T")
FINAL = (pb.STATE_COMMITTED, pb.STATE_ABORTED, pb.STATE_EXPIRED)
PASSING = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.DEADLINE_EXCEEDED,
)


class NotStarted(Exception):
    """No TM issued an id, so nothing has happened."""


class Client:
    def __init__(self, cluster: Cluster, patience: float = 30) -> None:
        options = [("grpc.max_reconnect_backoff_ms", 500)]
        self._tms = [TransactionsStub(grpc.insecure_channel(tm, options)) for tm in cluster.tms]
        self._metadata = (("assent-cluster", cluster.name),)
        self._patience = patience

    def _rounds(self, ask: Callable[[TransactionsStub, float], T | None]) -> T | None:
        """Asks one TM after another, until one has an answer or the patience is used up."""
        deadline = time.monotonic() + self._patience
        while time.monotonic() < deadline:
            for tm in self._tms:
                # A share each, so that one TM that hangs leaves time for the others.
                answer = ask(tm, self._patience / len(self._tms))
                if answer is not None:
                    return answer
            time.sleep(0.1)
        return None

    def begin(self) -> str:
        """Returns a new id. Store it, to be able to ask about it after a crash."""

        def ask(tm: TransactionsStub, timeout: float) -> str | None:
            try:
                return tm.Begin(pb.BeginRequest(), timeout=timeout, metadata=self._metadata).id
            except grpc.RpcError as error:
                if error.code() in PASSING:
                    return None
                raise NotStarted(error.details()) from None

        tx = self._rounds(ask)
        if tx is None:
            raise NotStarted("no TM issued an id: is the cluster running?")
        return tx

    def commit(self, tx: str, work: Sequence[pb.Work]) -> pb.Verdict:
        """Returns the outcome, or STATE_UNKNOWN. Call it again with the same id to learn more."""
        request = pb.CommitRequest(id=tx, work=work)

        def ask(tm: TransactionsStub, timeout: float) -> pb.Verdict | None:
            # A failed call says nothing of the outcome, and a repeat starts nothing. If the work
            # was refused as invalid, the repeat returns the abort with that cause.
            with contextlib.suppress(grpc.RpcError):
                verdict = tm.Commit(request, timeout=timeout, metadata=self._metadata)
                if verdict.state in FINAL:
                    return verdict
            return None

        return self._rounds(ask) or pb.Verdict(id=tx, state=pb.STATE_UNKNOWN)


def work(text: str) -> pb.Work:
    """Reads `PARTICIPANT: COMMAND ARG...`."""
    participant, _, command = text.partition(":")
    name, *args = command.split()
    return pb.Work(
        participant=participant.strip(),
        command=pb.Command(name=name, args=[arg.encode() for arg in args]),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="the cluster file")
    parser.add_argument("work", type=work, nargs="+", help="PARTICIPANT: COMMAND ARG...")
    args = parser.parse_args()
    client = Client(Cluster.load(args.config))
    try:
        verdict = client.commit(client.begin(), args.work)
    except NotStarted as error:
        sys.exit(str(error))
    state = pb.State.Name(verdict.state).removeprefix("STATE_").lower()
    print(state, verdict.id, *([repr(verdict.cause.reason)] if verdict.cause.reason else []))
    return 0 if verdict.state == pb.STATE_COMMITTED else 1


if __name__ == "__main__":
    sys.exit(main())
