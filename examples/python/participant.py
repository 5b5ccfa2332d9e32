"""A 2PC participant over SQLite: python participant.py FILE ledger ledger.db"""

import argparse
import asyncio
import contextlib
import itertools
import logging
import sqlite3
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import grpc

from assent.v1 import link_pb2 as link
from assent.v1.link_pb2_grpc import NodesStub
from cluster import Cluster
from ledger import Ledger
from rules import Rules

T = TypeVar("T")
Outbox = asyncio.Queue[link.Envelope]

HEARTBEAT = 0.1
"""The cluster's timeouts.heartbeat, in seconds."""
SILENCE = 10.0
RETRY = 0.5


def node_number(name: str) -> int:
    """The 32-bit FNV-1a hash that stands for a node in an id."""
    number = 0x811C9DC5
    for byte in name.encode():
        number = (number ^ byte) * 0x01000193 % 2**32
    return number


def send(outbox: Outbox, message: link.Envelope) -> None:
    with contextlib.suppress(asyncio.QueueFull):  # Any message may be lost.
        outbox.put_nowait(message)


class Participant:
    def __init__(self, cluster: Cluster, name: str, ledger: Ledger) -> None:
        self._cluster = cluster
        self._rules = Rules(ledger)
        # Off the event loop, so that a slow disk does not stop the pings.
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._hello = link.Hello(
            cluster=cluster.name,
            name=name,
            role=link.ROLE_PARTICIPANT,
            incarnation=self._rules.incarnation,
            store=ledger.store,
        )
        # By the TM's node number and incarnation, as its ids have them.
        self._tms: dict[tuple[int, int], Outbox] = {}

    async def run(self) -> None:
        """Serves until the ledger fails. After a failed sync, stopping is the only safe thing."""
        await asyncio.gather(self._chase(), *(self._dial(tm) for tm in self._cluster.tms))

    async def _in_turn(self, step: Callable[..., T], *args: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, step, *args)

    async def _dial(self, address: str) -> None:
        options = [("grpc.max_receive_message_length", 64 << 20)]
        last = ""
        while True:
            # A new channel each time looks the name up again.
            async with grpc.aio.insecure_channel(address, options) as channel:
                try:
                    await self._serve(channel)
                    reason = "it closed the stream"
                except grpc.aio.AioRpcError as error:
                    reason = str(error.details())
                except TimeoutError:
                    reason = "it went silent"
            if reason != last:
                logging.warning("no stream to %s, and will keep trying: %r", address, reason)
            last = reason
            await asyncio.sleep(RETRY / 2)

    async def _serve(self, channel: grpc.aio.Channel) -> None:
        outbox: Outbox = asyncio.Queue(maxsize=4096)

        async def output() -> AsyncIterator[link.Envelope]:
            yield link.Envelope(hello=self._hello)
            while True:
                try:
                    async with asyncio.timeout(HEARTBEAT):
                        message = await outbox.get()
                except TimeoutError:
                    message = link.Envelope(ping=link.Ping())
                yield message

        stream = aiter(NodesStub(channel).Link(output()))
        tm = None
        try:
            while message := await asyncio.wait_for(anext(stream, None), SILENCE):
                if message.HasField("hello"):
                    tm = (node_number(message.hello.name), message.hello.incarnation)
                    self._tms[tm] = outbox
                    logging.info("connected to %r", message.hello.name)
                elif message.HasField("ping"):
                    if message.ping.token:
                        send(outbox, link.Envelope(pong=message.ping))
                else:
                    for reply in await self._in_turn(self._rules.answer, message):
                        send(outbox, reply)
        finally:
            if tm:
                self._tms.pop(tm, None)

    async def _chase(self) -> None:
        """Asks about every unsettled branch. No timeout ever ends one (P2)."""
        for turn in itertools.count():
            await asyncio.sleep(RETRY)
            await self._in_turn(self._rules.sweep)
            reports = await self._in_turn(lambda: list(self._rules.reports()))
            damage = await self._in_turn(lambda: list(self._rules.damage()))
            tms = list(self._tms.values())
            for outbox, notice in itertools.product(tms, damage):
                send(outbox, notice)
            for message, overdue in reports if tms else []:
                # Any TM but the owner takes over, which may abort a transaction that is only slow.
                owner = self._tms.get((message.report.id.node, message.report.id.incarnation))
                send(owner if owner and not overdue else tms[turn % len(tms)], message)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="the cluster file")
    parser.add_argument("name", help="the participant's name")
    parser.add_argument("database", type=Path, help="the SQLite file, created if it is missing")
    args = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    cluster = Cluster.load(args.config)
    try:
        asyncio.run(Participant(cluster, args.name, Ledger(args.database)).run())
    except sqlite3.Error as error:
        raise SystemExit(f"{args.database}: {error}") from None
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
