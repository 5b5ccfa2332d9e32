"""Branches on psycopg 3.

The branch is a `transaction()` block, in which psycopg refuses `commit()` and `rollback()`, and
makes inner blocks savepoints.
"""

from contextlib import AsyncExitStack, ExitStack
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus

from .._statements import Statements
from .base import IN_TRANSACTION, Asynchronous, Blocking

_BUSY = (TransactionStatus.ACTIVE, TransactionStatus.INTRANS, TransactionStatus.INERROR)


def _joined(statements: list[str]) -> bytes:
    return "; ".join(statements).encode()


class Psycopg(Blocking):
    def __init__(self, connection: Any) -> None:
        self._connection: psycopg.Connection[Any] = connection
        if connection.info.transaction_status in _BUSY:
            raise ValueError(IN_TRANSACTION)
        self._autocommit: bool = connection.autocommit
        self._block = ExitStack()

    def begin(self, statements: Statements) -> None:
        self._connection.autocommit = False
        self._transaction = self._block.enter_context(self._connection.transaction())
        self._transaction.force_rollback = True
        self._connection.execute(_joined(statements.before), prepare=False)

    def prepare(self, statements: Statements) -> None:
        self._connection.execute(_joined(statements.after), prepare=False)
        # Only an empty transaction is left. A rollback would cost psycopg its prepared statements.
        self._transaction.force_rollback = False
        self.roll_back(statements)

    def roll_back(self, statements: Statements) -> None:
        self._block.close()
        # This fails unless the connection is idle.
        self._connection.autocommit = self._autocommit

    def close(self) -> None:
        self._connection.pgconn.finish()


class AsyncPsycopg(Asynchronous):
    def __init__(self, connection: Any) -> None:
        self._connection: psycopg.AsyncConnection[Any] = connection
        if connection.info.transaction_status in _BUSY:
            raise ValueError(IN_TRANSACTION)
        self._autocommit: bool = connection.autocommit
        self._block = AsyncExitStack()

    async def begin(self, statements: Statements) -> None:
        await self._connection.set_autocommit(False)
        self._transaction = await self._block.enter_async_context(self._connection.transaction())
        self._transaction.force_rollback = True
        await self._connection.execute(_joined(statements.before), prepare=False)

    async def prepare(self, statements: Statements) -> None:
        await self._connection.execute(_joined(statements.after), prepare=False)
        self._transaction.force_rollback = False
        await self.roll_back()

    async def roll_back(self) -> None:
        await self._block.aclose()
        await self._connection.set_autocommit(self._autocommit)

    async def close(self) -> None:
        self._connection.pgconn.finish()
