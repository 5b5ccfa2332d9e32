"""What a branch needs of a database library."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress

from .._state import Hook
from .._statements import Statements

IN_TRANSACTION = "the connection is in a transaction: commit or roll it back before the branch"


class Library:
    """One branch on one connection. Its constructor refuses a connection that is unfit."""

    uses_xa = False
    hooks: Sequence[Hook] = ()
    """The library's own hooks, which are held back until the outcome."""

    def check(self, participant: str, statements: Statements) -> None:
        if self.uses_xa != (statements.xid is not None):
            engine = "PostgreSQL" if self.uses_xa else "MariaDB or MySQL"
            raise ValueError(f"the database of {participant} is {engine}: connect to that one")


class Blocking(Library, ABC):
    @abstractmethod
    def begin(self, statements: Statements) -> None:
        """Turns autocommit off, and runs the first list."""

    def flush(self) -> None:
        """Sends the work that the library has kept back."""
        return None

    @abstractmethod
    def prepare(self, statements: Statements) -> None:
        """Runs the second list, and leaves the connection as it was before the branch."""

    @abstractmethod
    def roll_back(self, statements: Statements) -> None:
        """Undoes what is not prepared, and leaves the connection as it was before the branch."""

    @abstractmethod
    def close(self) -> None:
        """Closes the connection, so that no pool gives it out again."""

    def give_up(self, statements: Statements) -> None:
        try:
            self.roll_back(statements)
        except BaseException as error:
            with suppress(Exception):
                self.close()
            if not isinstance(error, Exception):
                raise


class Asynchronous(Library, ABC):
    """Like `Blocking`."""

    @abstractmethod
    async def begin(self, statements: Statements) -> None: ...

    async def flush(self) -> None:
        return None

    @abstractmethod
    async def prepare(self, statements: Statements) -> None: ...

    @abstractmethod
    async def roll_back(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    async def give_up(self, limit: float) -> None:
        try:
            async with asyncio.timeout(limit):
                await self.roll_back()
        except BaseException as error:
            with suppress(Exception):
                await self.close()
            if not isinstance(error, Exception):
                raise
