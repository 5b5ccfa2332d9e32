"""Each library's pool of one connection, and how a service would use it."""

from contextlib import asynccontextmanager, contextmanager
from urllib.parse import urlsplit

import asyncpg
import django
import psycopg
import pymysql
import sqlalchemy
from django.conf import settings
from django.db import connections, transaction
from sqlalchemy import event, orm
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

INSERT = "INSERT INTO accounts VALUES (3, 7)"


class Psycopg:
    """The methods `hook` and `insert` are for the libraries that have hooks and an ORM."""

    hook = insert = None

    def __init__(self, urls):
        self.urls, self.open = urls, {}

    @contextmanager
    def borrow(self, db):
        if db not in self.open or self.open[db].closed:
            self.open[db] = psycopg.connect(self.urls[db], autocommit=True)
        yield self.open[db]

    def sql(self, connection, text):
        with connection.cursor() as cursor:
            cursor.execute(text)
            return cursor.fetchone()[0] if cursor.description else None

    def end(self, connection, verb):
        return getattr(connection, verb.lower())()

    def plain(self, connection, text):
        return self.sql(connection, text)


class PyMySql(Psycopg):
    @contextmanager
    def borrow(self, db):
        if db not in self.open:
            url = urlsplit(self.urls[db])
            place = {"host": url.hostname, "port": url.port, "database": url.path[1:]}
            self.open[db] = pymysql.connect(**place, user=url.username, autocommit=True)
        elif not self.open[db].open:
            self.open[db].connect()
        yield self.open[db]


class Django(Psycopg):
    def __init__(self, urls):
        databases = {"default": {}}
        for db, url in zip(urls, map(urlsplit, urls.values()), strict=True):
            place = {"HOST": url.hostname, "PORT": url.port, "NAME": url.path[1:]}
            databases[db] = {"ENGINE": "django.db.backends.postgresql", "USER": "root", **place}
        settings.configure(DATABASES=databases)
        django.setup()

        class Account(django.db.models.Model):
            cents = django.db.models.IntegerField()

            class Meta:
                app_label, db_table = "bank", "accounts"

        self.model = Account

    @contextmanager
    def borrow(self, db):
        yield connections[db]

    def hook(self, connection, function):
        transaction.on_commit(function, using=connection.alias)

    def insert(self, connection):
        self.model(id=3, cents=7).save(using=connection.alias)


class Base(orm.DeclarativeBase):
    pass


class Account(Base):
    __tablename__ = "accounts"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    cents: orm.Mapped[int]


class SqlAlchemy(Psycopg):
    create, dialect, options = staticmethod(sqlalchemy.create_engine), "psycopg", {}

    def __init__(self, urls):
        self.engines = {
            db: self.create(
                url.replace("postgres", f"postgresql+{self.dialect}", 1),
                **{"pool_size": 1, "max_overflow": 0, **self.options},
            )
            for db, url in urls.items()
        }
        self.sessions = {}

    def reset(self):
        """A request has its own sessions and objects, which all of its attempts share."""
        for session in self.sessions.values():
            assert not session.in_transaction(), "the session still has its connection"
        self.sessions, self.account = {}, Account(id=3, cents=7)

    @contextmanager
    def borrow(self, db):
        yield self.sessions.setdefault(db, orm.Session(self.engines[db]))

    def sql(self, session, text):
        result = session.execute(sqlalchemy.text(text))
        return result.scalar() if result.returns_rows else None

    def plain(self, session, text):
        # Only a connection with autocommit keeps a write that is not committed.
        value = self.sql(session, text)
        session.rollback() if self.options else session.commit()
        return value

    def hook(self, session, function):
        event.listen(
            getattr(session, "sync_session", session), "after_commit", lambda _: function()
        )

    def insert(self, session):
        session.add(self.account)


class AutocommitSqlAlchemy(SqlAlchemy):
    options = {"isolation_level": "AUTOCOMMIT"}


class AsyncSqlAlchemy(SqlAlchemy):
    create, dialect = staticmethod(create_async_engine), "asyncpg"

    @asynccontextmanager
    async def borrow(self, db):
        yield self.sessions.setdefault(db, AsyncSession(self.engines[db]))

    def sql(self, session, text):
        return session.run_sync(super().sql, text)

    async def plain(self, session, text):
        value = await self.sql(session, text)
        await session.commit()
        return value


class AsyncPsycopg(Psycopg):
    @asynccontextmanager
    async def borrow(self, db):
        if db not in self.open or self.open[db].closed:
            self.open[db] = await psycopg.AsyncConnection.connect(self.urls[db], autocommit=True)
        yield self.open[db]

    async def sql(self, connection, text):
        cursor = await connection.execute(text)
        return (await cursor.fetchone())[0] if cursor.description else None


class Asyncpg(Psycopg):
    @asynccontextmanager
    async def borrow(self, db):
        async def keep(_):
            """The pool's own reset would hide what a branch leaves behind."""

        if db not in self.open:
            self.open[db] = await asyncpg.create_pool(
                self.urls[db], min_size=1, max_size=1, reset=keep
            )
        async with self.open[db].acquire() as connection:
            yield connection

    def sql(self, connection, text):
        return connection.fetchval(text)

    def end(self, connection, verb):
        return connection.execute(verb)


BLOCKING = {
    "psycopg": Psycopg,
    "pymysql": PyMySql,
    "django": Django,
    "sqlalchemy": SqlAlchemy,
    "sqlalchemy_autocommit": AutocommitSqlAlchemy,
}
ASYNCHRONOUS = {
    "psycopg_async": AsyncPsycopg,
    "asyncpg": Asyncpg,
    "sqlalchemy_async": AsyncSqlAlchemy,
}
