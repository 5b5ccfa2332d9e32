"""Branches on a Django connection to PostgreSQL. The branch is an `atomic` block."""

from contextlib import ExitStack
from typing import Any

from django.db import connections, transaction

from .._state import Hook
from .._statements import Statements
from .base import Blocking


class Django(Blocking):
    def __init__(self, connection: Any) -> None:
        self._connection: Any = connections[connection.alias]
        if self._connection.vendor != "postgresql":
            raise ValueError("a Django connection must lead to PostgreSQL")
        if self._connection.in_atomic_block or not self._connection.settings_dict["AUTOCOMMIT"]:
            raise ValueError(
                "a branch must be the outermost transaction: move it out of `atomic`, mark the "
                "view `non_atomic_requests`, and keep the setting AUTOCOMMIT on"
            )
        self._block = ExitStack()

    def _run(self, statements: list[str]) -> None:
        with self._connection.cursor() as cursor:
            cursor.execute("; ".join(statements))

    def begin(self, statements: Statements) -> None:
        self._block.enter_context(transaction.atomic(self._connection.alias))
        self._run(statements.before)

    def prepare(self, statements: Statements) -> None:
        self._run(statements.after)
        # Django would run these when the block ends, although the transaction may still abort.
        waiting, self._connection.run_on_commit = self._connection.run_on_commit, []
        self.hooks = [Hook("committed", entry[1]) for entry in waiting]
        self._block.close()

    def roll_back(self, statements: Statements) -> None:
        if self._connection.in_atomic_block:
            self._connection.set_rollback(True)
        self._block.close()

    def close(self) -> None:
        self._connection.close()
