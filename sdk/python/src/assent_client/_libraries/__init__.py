"""Runs a branch through the user's database library. No library is imported until it is used."""

import sys

from .base import Asynchronous, Blocking


def _is(connection: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(connection, tuple(getattr(loaded, c) for c in classes))


def blocking(connection: object, *, is_owner: bool) -> Blocking:
    if _is(connection, "psycopg", "Connection"):
        from .psycopg import Psycopg

        return Psycopg(connection)
    if _is(connection, "pymysql.connections", "Connection"):
        from .pymysql import PyMySql

        return PyMySql(connection)
    if _is(connection, "sqlalchemy.orm", "Session", "scoped_session"):
        from .sqlalchemy import SqlAlchemy

        return SqlAlchemy(connection, is_owner=is_owner)
    if _is(connection, "django.db.backends.base.base", "BaseDatabaseWrapper") or _is(
        connection, "django.utils.connection", "ConnectionProxy"
    ):
        from .django import Django

        return Django(connection)
    raise TypeError(
        f"a branch cannot run on a {type(connection).__name__}: give a psycopg 3 or PyMySQL "
        "connection, a SQLAlchemy session or a Django connection, or use AsyncClient"
    )


def asynchronous(connection: object, *, is_owner: bool) -> Asynchronous:
    if _is(connection, "psycopg", "AsyncConnection"):
        from .psycopg import AsyncPsycopg

        return AsyncPsycopg(connection)
    if _is(connection, "asyncpg", "Connection"):
        from .asyncpg import Asyncpg

        return Asyncpg(connection)
    if _is(connection, "sqlalchemy.ext.asyncio", "AsyncSession"):
        from .sqlalchemy import AsyncSqlAlchemy

        return AsyncSqlAlchemy(connection, is_owner=is_owner)
    raise TypeError(
        f"a branch cannot run on a {type(connection).__name__}: give a psycopg 3 AsyncConnection, "
        "an asyncpg connection or a SQLAlchemy AsyncSession, or use Client"
    )


def leave_thread() -> None:
    """Gives back the connections that a library has kept for this thread, which is ending."""
    if "django.db" in sys.modules and sys.modules["django.conf"].settings.configured:
        sys.modules["django.db"].connections.close_all()
