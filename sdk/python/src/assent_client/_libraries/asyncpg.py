"""Branches on asyncpg.

asyncpg cannot turn autocommit off, so a statement after a stray ROLLBACK would commit by itself.
The session is therefore read-only by default until the branch ends. That is left out behind a
pooler, which could hand such a session to another client.
"""

from typing import Any

import asyncpg

from .._statements import Statements
from .base import IN_TRANSACTION, Asynchronous

_READ_ONLY = "default_transaction_read_only"


class Asyncpg(Asynchronous):
    def __init__(self, connection: Any) -> None:
        self._connection: asyncpg.Connection[Any] = connection
        if not connection.is_closed() and connection.is_in_transaction():
            raise ValueError(IN_TRANSACTION)

    async def begin(self, statements: Statements) -> None:
        connection = self._connection
        earlier = getattr(connection.get_settings(), _READ_ONLY, "off") == "on"
        self._restore = self._set_read_only("on" if earlier else "off")
        # With this, asyncpg makes the work's own `transaction()` blocks savepoints.
        self._transaction = connection.transaction()
        await self._transaction.start()
        start = [self._set_read_only("on"), "COMMIT", "BEGIN READ WRITE"]
        await connection.execute("; ".join(start + statements.before))

    def _set_read_only(self, value: str) -> str:
        # A pooler makes up the process id that it gives its clients.
        return (
            f"SELECT pg_catalog.set_config('{_READ_ONLY}', '{value}', false) "
            f"WHERE pg_catalog.pg_backend_pid() = {self._connection.get_server_pid()}"
        )

    async def prepare(self, statements: Statements) -> None:
        await self._connection.execute("; ".join([*statements.after, self._restore]))
        await self._transaction.commit()

    async def roll_back(self) -> None:
        await self._connection.execute(f"ROLLBACK; BEGIN; {self._restore}")
        await self._transaction.commit()

    async def close(self) -> None:
        self._connection.terminate()
