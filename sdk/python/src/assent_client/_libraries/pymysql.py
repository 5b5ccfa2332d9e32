"""Branches on PyMySQL.

MariaDB and MySQL undo only the statement that fails, so the branch watches the connection for
errors that the work swallows.
"""

from contextlib import suppress
from typing import Any

import pymysql
from pymysql.constants.SERVER_STATUS import SERVER_STATUS_IN_TRANS

from .._statements import Statements
from .base import IN_TRANSACTION, Blocking


class PyMySql(Blocking):
    uses_xa = True

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        if not connection.open:
            raise ValueError(
                "the connection is closed, as it is after every branch on MariaDB: open another"
            )
        if connection.server_status & SERVER_STATUS_IN_TRANS:
            raise ValueError(IN_TRANSACTION)
        self._autocommit: bool = connection.get_autocommit()
        self._error: BaseException | None = None
        # Whether the work is under way, so that the branch has begun and is not prepared.
        self._is_working = False

    def _run(self, statements: list[str]) -> None:
        with self._connection.cursor(pymysql.cursors.Cursor) as cursor:
            for sql in statements:
                cursor.execute(sql)

    def begin(self, statements: Statements) -> None:
        self._connection.autocommit(False)
        self._run(statements.before)
        # Every answer of the server passes through this method, whatever the kind of cursor.
        read_packet = self._connection._read_packet

        def watched(*args: Any, **options: Any) -> Any:
            try:
                return read_packet(*args, **options)
            except BaseException as error:
                self._error = self._error or error
                raise

        self._connection._read_packet = watched
        self._is_working = True

    def prepare(self, statements: Statements) -> None:
        # This reads what the work has left unread, since that may end in an error too.
        self._run(["DO 0"])
        if self._error is not None:
            raise RuntimeError(f"the work went on after an error: {self._error!r}") from self._error
        self._stop_watching()
        self._run(statements.after)
        self._restore(statements)

    def roll_back(self, statements: Statements) -> None:
        if not self._stop_watching() or statements.close:
            return self.close()
        # This fails if a deadlock has already ended the branch.
        with suppress(pymysql.OperationalError):
            self._run([f"XA END {statements.xid}"])
        self._run([f"XA ROLLBACK {statements.xid}", *statements.restore])
        self._restore(statements)

    def _stop_watching(self) -> bool:
        was_working, self._is_working = self._is_working, False
        if was_working:
            del self._connection._read_packet
        return was_working

    def _restore(self, statements: Statements) -> None:
        self.close() if statements.close else self._connection.autocommit(self._autocommit)

    def close(self) -> None:
        # After `close()`, the end of the user's `with connection:` block would raise an error.
        # This leaves the connection as a lost one is, so that `ping()` or `connect()` revives it.
        connection = self._connection
        connection.autocommit_mode = self._autocommit
        if connection.open:
            connection.close()
            connection._closed = False
