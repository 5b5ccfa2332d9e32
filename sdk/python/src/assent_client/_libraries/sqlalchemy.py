"""Branches on a SQLAlchemy session over PostgreSQL.

The session commits when the branch is prepared, which frees its connection. What a commit or a
rollback does to the session's objects and listeners is put off until the outcome.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from sqlalchemy import event, inspect
from sqlalchemy.orm import Session, make_transient, scoped_session

from .._state import Hook
from .._statements import Statements
from .base import Asynchronous, Blocking

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession

_ENDED = (
    "the work in a branch must stay in one transaction on one database: remove its commit() or "
    "rollback(), and use begin_nested() to recover from an error"
)
_EARLIER = (
    "the session has changes from before the branch, which a retry would lose or repeat: make them "
    "inside the branch, or commit them first"
)


class _HeldBack:
    """Stands in for a session's events, and keeps its commit from the listeners."""

    def __init__(self, events: Any) -> None:
        self._events = events

    def __getattr__(self, name: str) -> Any:
        is_held = name in ("before_commit", "after_commit")
        return (lambda _: None) if is_held else getattr(self._events, name)


class SqlAlchemy(Blocking):
    def __init__(self, session: Any, *, is_owner: bool) -> None:
        self._session: Session = session() if isinstance(session, scoped_session) else session
        if self._session.in_nested_transaction() or self._session.twophase:
            raise ValueError("a branch's session must be in no savepoint, and not be `twophase`")
        if self._session.get_bind().dialect.name != "postgresql":
            raise ValueError("a SQLAlchemy session must lead to PostgreSQL")
        session = self._session
        if session.new or session.deleted or any(map(session.is_modified, session.dirty)):
            raise ValueError(_EARLIER)
        self._is_owner = is_owner
        self._listeners = ExitStack()
        self._inserted: list[object] = []

    def _listen(self, target: object, name: str, listener: Callable[..., None]) -> None:
        event.listen(target, name, listener)
        self._listeners.callback(event.remove, target, name, listener)

    def _run(self, statements: list[str]) -> None:
        takes_several = self._connection.dialect.driver.startswith("psycopg")
        for sql in ["; ".join(statements)] if takes_several else statements:
            self._connection.exec_driver_sql(sql, execution_options={"no_parameters": True})

    def begin(self, statements: Statements) -> None:
        session = self._session
        has_begun = session.in_transaction()
        connection = self._connection = session.connection()
        xid = "SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL"
        if has_begun and connection.exec_driver_sql(xid).scalar():
            raise ValueError(_EARLIER)
        if connection.get_transaction() is None or session.bind is connection:
            raise ValueError("a branch's session must be bound to an engine, not to a connection")
        driver: Any = connection.connection.driver_connection
        dbapi: Any = connection.connection.dbapi_connection
        if dbapi.autocommit:
            # The pool must not get the connection back with another setting.
            connection.detach()
            dbapi.autocommit = False
        self._run(statements.before)

        def refuse(*_: object) -> None:
            raise RuntimeError(_ENDED)

        def on_begin(_: object, __: object, begun_on: object) -> None:
            if begun_on is not connection:
                refuse()

        def on_statement(*_: object) -> None:
            # Unlike psycopg, asyncpg begins no new transaction after a ROLLBACK in the work's SQL.
            if hasattr(driver, "is_in_transaction") and not driver.is_in_transaction():
                refuse()

        self._listen(session, "after_begin", on_begin)
        self._listen(session, "pending_to_persistent", lambda _, new: self._inserted.append(new))
        self._listen(connection, "begin", refuse)
        self._listen(connection, "before_cursor_execute", on_statement)

    def flush(self) -> None:
        """Does what the session would do at its commit. Listeners may add more work."""
        session = self._session
        if not session.is_active:
            return
        if session.in_nested_transaction():
            raise RuntimeError("a savepoint is still open: end it inside the branch")
        session.dispatch.before_commit(session)
        for _ in range(100):
            session.flush()
            if not (session.new or session.deleted or session.dirty):
                return
        raise RuntimeError("the session still has changes after 100 flushes")

    def prepare(self, statements: Statements) -> None:
        session: Any = self._session
        if not session.is_active or self._connection.closed:
            raise RuntimeError(_ENDED)
        self._listeners.close()
        self._run(statements.after)
        # Nobody can read the branch's rows yet, so objects that expired now could not be loaded.
        events, expires = session.dispatch, session.expire_on_commit
        session.dispatch, session.expire_on_commit = _HeldBack(events), False
        try:
            session.commit()
        finally:
            session.dispatch, session.expire_on_commit = events, expires
        # In a called service the outcome arrives on another thread, which must not change objects.
        hooks = [Hook("aborted", self._forget)] if self._is_owner else []
        if events.after_commit:
            hooks.append(Hook("committed", lambda: events.after_commit(session)))
        if events.after_rollback:
            hooks.append(Hook("aborted", lambda: events.after_rollback(session)))
        if self._is_owner and expires:
            hooks.append(Hook("committed", self._expire))
        self.hooks = hooks

    def _expire(self) -> None:
        for instance in list(self._session.identity_map.values()):
            if not inspect(instance, raiseerr=True).modified:
                self._session.expire(instance)

    def _forget(self) -> None:
        """Makes the objects that the branch inserted new again, so that a retry inserts them."""
        for instance in self._inserted:
            make_transient(instance)
        self._expire()

    def roll_back(self, statements: Statements | None = None) -> None:
        self._listeners.close()
        self._session.rollback()

    def close(self) -> None:
        self._session.invalidate()


class AsyncSqlAlchemy(Asynchronous):
    def __init__(self, session: Any, *, is_owner: bool) -> None:
        self._session: AsyncSession = session
        self._inner = SqlAlchemy(session.sync_session, is_owner=is_owner)

    async def begin(self, statements: Statements) -> None:
        await self._session.run_sync(lambda _: self._inner.begin(statements))

    async def flush(self) -> None:
        await self._session.run_sync(lambda _: self._inner.flush())

    async def prepare(self, statements: Statements) -> None:
        await self._session.run_sync(lambda _: self._inner.prepare(statements))
        self.hooks = self._inner.hooks

    async def roll_back(self) -> None:
        await self._session.run_sync(lambda _: self._inner.roll_back())

    async def close(self) -> None:
        await self._session.invalidate()
