"""Starts the shop, places orders while it kills processes, and then checks the three databases.

`run.sh` builds the services and calls this with the path of the payment service.
"""

import itertools
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any

import psycopg

CUSTOMERS, ITEMS, WALLET, SHELF = 20, 10, 1_000_000, 10_000
# Customer 0 has no money and item 0 is sold out, so some orders fail in another service.
TABLES = {
    "orders": f"""CREATE TABLE orders (id int PRIMARY KEY, customer int, item int, cents int);
        CREATE TABLE prices AS
            SELECT item, 100 + item AS cents FROM generate_series(0, {ITEMS}) item""",
    "payments": f"""CREATE TABLE wallets (customer int PRIMARY KEY, cents int CHECK (cents >= 0));
        INSERT INTO wallets
            SELECT n, least(n, 1) * {WALLET} FROM generate_series(0, {CUSTOMERS}) n""",
    "stock": f"""CREATE TABLE shelves (item int PRIMARY KEY, count int CHECK (count >= 0));
        INSERT INTO shelves SELECT n, least(n, 1) * {SHELF} FROM generate_series(0, {ITEMS}) n""",
}
VICTIMS = ["tm1", "payment service", "stock service", "order service"]


def wait_until(what: str, condition: Callable[[], object]) -> None:
    give_up = time.monotonic() + 120
    while time.monotonic() < give_up:
        with suppress(psycopg.OperationalError):
            if condition():
                return
        time.sleep(0.02)
    raise TimeoutError(f"gave up waiting for {what}")


class Shop:
    """The processes: one PostgreSQL server, Assent's nodes and the three services."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder, self.stack = folder, stack
        self.commands: dict[str, list[str]] = {}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.ports: dict[str, int] = {}
        stack.callback(self.stop)

    def port(self, name: str) -> int:
        """Picks a free port, and keeps others from being given it while its server is down."""
        if name not in self.ports:
            holder = self.stack.enter_context(socket.socket())
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
            self.ports[name] = holder.getsockname()[1]
        return self.ports[name]

    def url(self, name: str) -> str:
        return f"http://127.0.0.1:{self.port(name)}"

    def database(self, name: str) -> str:
        return f"postgres://shop@127.0.0.1:{self.port('postgres')}/{name}?sslmode=disable"

    def sql(self, database: str, sql: str) -> list[Any]:
        with psycopg.connect(self.database(database), autocommit=True) as connection:
            cursor = connection.execute(sql.encode())
            return cursor.fetchall() if cursor.description else [()]

    def start(self, name: str, *command: str, user: str | None = None) -> None:
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                self.commands.setdefault(name, list(command)),
                cwd=self.folder,
                stdout=log,
                stderr=log,
                user=user,
            )

    def kill(self, name: str) -> None:
        # PostgreSQL takes its own processes with it on SIGQUIT.
        self.processes[name].send_signal(3 if name == "postgres" else 9)
        self.processes[name].wait()

    def stop(self) -> None:
        for name in reversed(self.processes):
            self.kill(name)

    def start_databases(self) -> None:
        programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        user = "nobody" if os.getuid() == 0 else None  # PostgreSQL refuses to run as root.
        self.start("initdb", f"{programs}/initdb", "-NA", "trust", "-U", "shop", "data", user=user)
        self.processes["initdb"].wait()
        flags = [f"--port={self.port('postgres')}", "-k", "", "--max_prepared_transactions=100"]
        self.start("postgres", f"{programs}/postgres", "-D", "data", *flags, user=user)
        wait_until("PostgreSQL", lambda: self.sql("postgres", "SELECT 1"))
        for name, tables in TABLES.items():
            self.sql("postgres", f"CREATE DATABASE {name}")
            self.sql(name, tables)

    def start_assent(self) -> None:
        roles = {"tm1": "coordinator", "tm2": "backup-tm", **dict.fromkeys(TABLES, "participant")}
        file = 'name = "shop"\n'
        for name, role in roles.items():
            file += f'[[node]]\nname = "{name}"\nrole = "{role}"\n'
            file += f'address = "127.0.0.1:{self.port(name)}"\n'
            file += f'resource = "{self.database(name)}"\n' if name in TABLES else ""
        (self.folder / "assent.toml").write_text(file)
        for name, role in roles.items():
            self.start(name, os.environ["ASSENT"], role, "--node", name, "--config", "assent.toml")

    def start_services(self, payments_program: str) -> None:
        managers = [self.url("tm1"), self.url("tm2")]
        called = [self.url("payment service"), self.url("stock service")]
        jdbc = f"jdbc:postgresql://127.0.0.1:{self.port('postgres')}/stock?user=shop"
        orders = [sys.executable, str(Path(__file__).resolve().with_name("orders.py"))]
        for name, program, args in [
            ("payment service", [payments_program], [self.database("payments")]),
            ("stock service", ["java", "Stock"], [jdbc]),
            ("order service", orders, [self.database("orders"), *called]),
        ]:
            self.start(name, *program, str(self.port(name)), *args, *managers)


class Customers:
    """Threads that place orders, and what they were told of each."""

    def __init__(self, url: str) -> None:
        self.placed: set[int] = set()
        self.refused: set[int] = set()
        self.unsure: set[int] = set()
        self._url, self._numbers, self._stop = url, itertools.count(), threading.Event()
        self._threads = [threading.Thread(target=self._shop, daemon=True) for _ in range(4)]
        for thread in self._threads:
            thread.start()

    def _shop(self) -> None:
        http = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while not self._stop.wait(0.02):
            order = next(self._numbers)
            query = f"customer={random.randint(0, CUSTOMERS)}&item={random.randint(0, ITEMS)}"
            try:
                with http.open(f"{self._url}?order={order}&{query}", b"", timeout=60) as response:
                    (self.placed if response.status == 201 else self.unsure).add(order)
            except urllib.error.HTTPError:
                self.refused.add(order)
            except (OSError, HTTPException):
                self.unsure.add(order)

    def place(self, count: int) -> None:
        goal = len(self.placed) + count
        wait_until(f"{count} more orders", lambda: len(self.placed) >= goal)

    def stop(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()


def agrees(shop: Shop, customers: Customers) -> bool:
    """Compares the databases with each other, and with what the customers were told."""
    orders = {id for (id,) in shop.sql("orders", "SELECT id FROM orders")}
    billed = dict(shop.sql("orders", "SELECT customer, sum(cents) FROM orders GROUP BY 1"))
    ordered = dict(shop.sql("orders", "SELECT item, count(*) FROM orders GROUP BY 1"))
    paid = (
        f"SELECT customer, {WALLET} - cents FROM wallets WHERE customer > 0 AND cents <> {WALLET}"
    )
    taken = f"SELECT item, {SHELF} - count FROM shelves WHERE item > 0 AND count <> {SHELF}"
    charged, shipped = dict(shop.sql("payments", paid)), dict(shop.sql("stock", taken))
    print(f"\norders   (Python): {len(orders)} orders, for {sum(billed.values())} cents")
    print(f"payments (Go):     {sum(charged.values())} cents charged")
    print(f"stock    (Java):   {sum(shipped.values())} items taken")
    print(
        f"Customers heard of {len(customers.placed)} placed and {len(customers.refused)} refused. "
        f"Of {len(customers.unsure)} with no answer, {len(customers.unsure & orders)} were placed."
    )
    is_truthful = customers.placed <= orders and not customers.refused & orders
    return billed == charged and ordered == shipped and is_truthful


def run(shop: Shop) -> bool:
    shop.start_databases()
    shop.start_assent()
    shop.start_services(sys.argv[1])
    customers = Customers(shop.url("order service"))
    for victim in VICTIMS * 2:
        customers.place(20)
        shop.kill(victim)
        print(f"{len(customers.placed):4} orders are placed. Killed: {victim}.", flush=True)
        if victim == "tm1":
            customers.place(20)  # The backup takes over, and the shop goes on.
        shop.start(victim)
    customers.place(20)
    customers.stop()
    prepared = "TABLE pg_prepared_xacts"
    wait_until("the last branches to end", lambda: not shop.sql("orders", prepared))
    return agrees(shop, customers)


def main() -> None:
    folder = Path(tempfile.mkdtemp(prefix="assent-shop-"))
    if os.getuid() == 0:
        shutil.chown(folder, "nobody")
    print(f"Starting the shop. Its logs are in {folder}, which stays if the run fails.", flush=True)
    with ExitStack() as stack:
        if not run(Shop(folder, stack)):
            sys.exit("FAILED: orders, money and stock disagree")
    shutil.rmtree(folder)
    print("PASSED: orders, money and stock agree for every customer and item")


if __name__ == "__main__":
    main()
