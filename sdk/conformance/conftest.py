"""Gives every case one SDK's driver on one database library, over real nodes and servers."""

import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
from relay import Relay
from servers import PATIENCE, Cluster, Server, eventually, reserve_port, stop

HERE = Path(__file__).parent
ALL = ["postgres", "mariadb", "mysql"]
# Each SDK's libraries, and the engines on which they run.
LIBRARIES = {
    "python": {
        "psycopg": ALL[:1],
        "psycopg_async": ALL[:1],
        "asyncpg": ALL[:1],
        "sqlalchemy": ALL[:1],
        "sqlalchemy_autocommit": ALL[:1],
        "sqlalchemy_async": ALL[:1],
        "django": ALL[:1],
        "pymysql": ALL[1:],
    },
    "go": {"sql": ALL},
    "java": {"jdbc": ALL, "spring": ALL},
}
VARIANTS = [
    f"{sdk}-{library}-{engine}"
    for sdk, libraries in LIBRARIES.items()
    for library, engines in libraries.items()
    for engine in engines
]
SIDES = ("left", "right")


@pytest.fixture(scope="session")
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="session")
def folder(stack):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="assent-sdk-")))
    folder.chmod(0o755)
    return folder


@pytest.fixture(scope="session")
def servers(folder, stack):
    return {engine: Server(engine, folder / engine, stack) for engine in ALL}


@pytest.fixture(scope="session")
def cluster(folder, stack, servers):
    cluster = Cluster(folder, stack)
    file = 'name = "sdk"\n' + cluster.node("tm1", "coordinator") + cluster.node("tm2", "backup-tm")
    file += cluster.node("a", "participant")
    for engine, server in servers.items():
        for side in SIDES:
            add = (
                f"UPDATE accounts SET cents = cents + {'?' if server.is_xa else '$1'} WHERE id = 1"
            )
            keys = f'resource = "{server.url(side)}"\nstatements.add.sql = "{add}"'
            file += cluster.node(f"{engine}-{side}", "participant", keys)
    cluster.launch(file)
    return cluster


@pytest.fixture(scope="session")
def secure(folder, stack):
    """A cluster with TLS, and the credentials that `assent init` makes."""
    (folder / "secure").mkdir()
    cluster = Cluster(folder / "secure", stack)
    cluster.assent("init", "--backups", "0", "--participants", "1")
    cluster.assent("issue", "client:service")
    head, *_, tail = (cluster.folder / "assent.toml").read_text().split("[[node]]")
    nodes = cluster.node("tm1", "coordinator") + cluster.node("a", "participant")
    cluster.launch(head + nodes + tail[tail.index("[[token]]") :])
    return cluster


@pytest.fixture(scope="session")
def relays(cluster):
    return [Relay(cluster.addresses[tm]) for tm in ("tm1", "tm2")]


@pytest.fixture(scope="session")
def dead_url(stack):
    return f"http://127.0.0.1:{reserve_port(stack)}"


class Driver:
    """A program that carries out requests through one SDK. `README.md` describes them."""

    def __init__(self, variant, server, cluster, relays):
        sdk, self.library, engine = variant.split("-")
        command = {
            "python": [sys.executable, str(HERE / "drivers/python/main.py")],
            "go": [os.environ["ASSENT_GO_DRIVER"]],
            "java": ["java", "-XX:TieredStopAtLevel=1", "Driver"],
        }[sdk] + [self.library, server.url("left"), server.url("right")]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.server, self.cluster, self.relays = server, cluster, relays
        self.left, self.right = (f"{engine}-{side}" for side in SIDES)
        self.hooks = []
        self._events = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()
        self.sessions = self.use_pools()

    def _read(self):
        for event in map(json.loads, self.process.stdout):
            self.hooks.append(event) if event["event"] == "hook" else self._events.put(event)
        self._events.put({"event": "exit"})

    def _send(self, value):
        self.process.stdin.write(json.dumps(value).encode() + b"\n")
        self.process.stdin.flush()

    def ask(self, do, *, on_pause=None, client=None, **fields):
        """Returns the result, with the id of each attempt as `ids`."""
        urls = [relay.url for relay in self.relays]
        client = {"urls": urls, "request_ms": 30_000, "commit_ms": 60_000, **(client or {})}
        defaults = {"participants": {"left": self.left, "right": self.right}, "attempts": 1}
        self._send({"do": do, "client": client, **defaults, **fields})
        ids = []
        while (event := self._events.get(timeout=2 * PATIENCE))["event"] != "result":
            assert event["event"] != "exit"
            if event["event"] == "attempt":
                ids.append(event["id"])
                continue
            try:
                on_pause(ids)
            finally:
                self._send({})
        return {**event, "ids": ids}

    def run(self, *steps, **fields):
        return self.ask("run", steps=steps, **fields)

    def joined(self, id, *steps, **fields):
        return self.ask("joined", id=id, steps=steps, **fields)

    def use_pools(self):
        """Writes through each pool as a service does outside Assent. Returns the settings."""
        settings = (
            "SELECT CONCAT_WS(' ', @@innodb_lock_wait_timeout, @@wait_timeout, @@autocommit)"
            if self.server.is_xa
            else "SELECT string_agg(setting, ' ' ORDER BY name) FROM pg_settings "
            "WHERE name ~ 'timeout|transaction_'"
        )
        write = "UPDATE accounts SET cents = cents + 1 WHERE id = 2"
        results = [self.ask("plain", db=side, sql=write, query=settings) for side in SIDES]
        assert all(result["type"] == "done" for result in results), results
        return [result["value"] for result in results]

    def cents(self, account=1):
        query = f"SELECT cents FROM accounts WHERE id = {account}"
        return [(self.server.sql(f"{side}_db", query) or [[None]])[0][0] for side in SIDES]

    def ends_with(self, cents):
        """Waits until nothing is prepared, and checks the balances of account 1."""

        def is_settled():
            assert self.server.prepared() == 0

        eventually(is_settled)
        assert self.cents() == cents

    def requests(self, kind):
        """The ids in the requests of that kind that each manager's relay has seen."""
        return [[id for seen, id in relay.requests if seen == kind] for relay in self.relays]


@pytest.fixture(scope="session", params=VARIANTS)
def driver(request, servers, cluster, relays):
    driver = Driver(request.param, servers[request.param.split("-")[2]], cluster, relays)
    yield driver
    stop(driver.process)


@pytest.fixture
def sdk(driver):
    """The driver, with fresh accounts. After every case, its pools must be as good as new."""
    fill = "INSERT INTO accounts VALUES (1, 100), (2, 0)"
    for side in SIDES:
        driver.server.sql(f"{side}_db", "DELETE FROM accounts", fill)
    for relay in driver.relays:
        relay.faults.clear()
        relay.requests.clear()
        relay.traceparents.clear()
    driver.hooks.clear()
    yield driver
    if not driver.cluster.is_running("tm1"):
        driver.cluster.heal()
    assert driver.use_pools() == driver.sessions
    assert driver.cents(2) == [1, 1]
