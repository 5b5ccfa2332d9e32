"""What only Python's ORMs and libraries can get wrong."""

import asyncio

import django
import pytest
from django.conf import settings
from django.db import connection, transaction
from opentelemetry import trace
from servers import eventually
from sqlalchemy import create_engine, orm, select

from assent_client import AsyncClient, Client


class Base(orm.DeclarativeBase):
    pass


class Account(Base):
    __tablename__ = "accounts"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    cents: orm.Mapped[int]


@pytest.fixture
def client(cluster):
    with Client(f"http://{cluster.addresses['tm1']}", request_timeout=30) as client:
        yield client


@pytest.mark.parametrize("flushes", [False, True])
def test_a_session_may_have_read_before_its_branch_but_not_written(client, servers, flushes):
    url = servers["postgres"].url("left").replace("postgres", "postgresql+psycopg", 1)
    with orm.Session(create_engine(url)) as session:
        session.add(Account(id=4, cents=0))
        if flushes:
            session.flush()
        with pytest.raises(ValueError, match="changes from before the branch"):
            with client.transaction() as tx, tx.branch("postgres-left", session):
                pass
        session.rollback()
        assert session.scalar(select(Account).where(Account.id == 4)) is None
        with client.transaction() as tx:
            with tx.branch("postgres-left", session):
                session.add(account := Account(id=4, cents=9))
            assert account.cents == 9
        assert servers["postgres"].sql(
            "left_db", "DELETE FROM accounts WHERE id = 4 RETURNING cents"
        ) == [(9,)]


def test_a_called_service_s_django_hook_gives_its_connection_back(client, cluster, servers):
    place = {
        "HOST": "127.0.0.1",
        "PORT": servers["postgres"].port,
        "USER": "root",
        "NAME": "left_db",
    }
    settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **place}})
    django.setup()
    used = []

    def hook():
        connection.ensure_connection()
        used.append(connection.connection)

    id = cluster.post("")["id"]
    with client.joined({"assent-transaction": id}) as tx, tx.branch("postgres-left", connection):
        transaction.on_commit(hook)
    assert cluster.post(f"/{id}/commit")["outcome"] == "committed"

    def is_closed():
        assert used[0].closed

    eventually(is_closed)


def test_opentelemetrys_current_span_is_sent_by_both_clients(relays):
    def span(number):
        context = trace.SpanContext(0xAB, number, False, trace.TraceFlags(1))
        return trace.use_span(trace.NonRecordingSpan(context))

    async def commit():
        with span(2):
            async with AsyncClient(relay.url) as client, client.transaction():
                pass

    relay = relays[0]
    relay.faults.clear()
    with Client(relay.url) as client:
        client.run(lambda _: None)
        assert relay.traceparents["commit"] is None
        with span(1):
            client.run(lambda _: None)
    assert relay.traceparents["commit"] == f"00-{0xAB:032x}-{1:016x}-01"
    asyncio.run(commit())
    assert relay.traceparents["commit"] == f"00-{0xAB:032x}-{2:016x}-01"
