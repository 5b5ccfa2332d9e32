"""Starts the private database servers and the Assent nodes that the cases run against."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, TypeVar

import psycopg
import pymysql

T = TypeVar("T")
ASSENT = os.environ["ASSENT"]
PATIENCE = 60


def eventually(check: Callable[[], T]) -> T:
    """Repeats `check` until it raises nothing."""
    give_up = time.monotonic() + PATIENCE
    while True:
        try:
            return check()
        except Exception:
            if time.monotonic() > give_up:
                raise
            time.sleep(0.02)


def reserve_port(stack: ExitStack) -> int:
    """Returns a port that only a server of ours will take. It refuses connections until then."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return int(holder.getsockname()[1])


def stop(process: subprocess.Popen[Any], signal: int = 9) -> None:
    process.send_signal(signal)
    process.wait()


class Server:
    """A database server, with the databases `left` and `right`. Each has three accounts."""

    def __init__(self, engine: str, folder: Path, stack: ExitStack) -> None:
        self.engine, self.port = engine, reserve_port(stack)
        self.is_xa = engine != "postgres"
        folder.mkdir()
        folder.chmod(0o777)
        data = folder / "data"
        if engine == "postgres":
            programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
            install = [f"{programs}/initdb", "-NA", "trust", "-U", "root", "-E", "UTF8", str(data)]
            run = [f"{programs}/postgres", "-D", str(data), f"--port={self.port}", "-k", ""]
            run += ["--listen_addresses=127.0.0.1", "--max_prepared_transactions=50"]
        else:
            # A server that starts deletes the temporary tables of any other in its folder.
            common = ["--no-defaults", f"--datadir={data}", f"--tmpdir={folder}"]
            if engine == "mariadb":
                install = [
                    "mariadb-install-db",
                    *common,
                    "--auth-root-authentication-method=normal",
                ]
                run = ["/usr/sbin/mariadbd", *common]
            else:
                mysqld = f"{os.environ['ASSENT_MYSQL_BIN']}/mysqld"
                install = [mysqld, *common, "--initialize-insecure"]
                run = [mysqld, *common, "--mysqlx=OFF", "--skip-log-bin"]
            run += ["--bind-address=127.0.0.1", f"--port={self.port}", f"--socket={folder}/socket"]
        # The servers refuse to run as root.
        log = stack.enter_context((folder / "log").open("w"))
        options: dict[str, Any] = {"cwd": folder, "stdout": log, "stderr": log}
        options["user"] = "nobody" if os.getuid() == 0 else None
        subprocess.run(install, check=True, **options)
        stack.callback(stop, subprocess.Popen(run, **options), 9 if self.is_xa else 3)
        first = "mysql" if self.is_xa else "postgres"
        eventually(lambda: self.sql(first, "SELECT 1"))
        for side in ("left", "right"):
            self.sql(first, f"CREATE DATABASE {side}_db")
            table = "accounts (id int PRIMARY KEY, cents int NOT NULL CHECK (cents >= 0))"
            self.sql(f"{side}_db", f"CREATE TABLE {table}")

    def url(self, side: str) -> str:
        return f"{'mysql' if self.is_xa else 'postgres'}://root@127.0.0.1:{self.port}/{side}_db"

    def connect(self, database: str) -> Any:
        place: dict[str, Any] = {"host": "127.0.0.1", "port": self.port, "user": "root"}
        if self.is_xa:
            return pymysql.connect(**place, database=database, autocommit=True, ssl_disabled=True)
        return psycopg.connect(**place, dbname=database, autocommit=True)

    def sql(self, database: str, *statements: str) -> list[Any]:
        """Runs statements on a new connection, and returns the last one's rows."""
        with closing(self.connect(database)) as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            return list(cursor.fetchall()) if cursor.description else []

    def prepared(self) -> int:
        return len(self.sql("left_db", "XA RECOVER" if self.is_xa else "TABLE pg_prepared_xacts"))


class Cluster:
    """The nodes of a cluster file, each as a process."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder = folder
        self.addresses: dict[str, str] = {}
        self._stack = stack
        self._roles: dict[str, str] = {}
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        stack.callback(self.stop)

    def stop(self) -> None:
        for process in self._processes.values():
            stop(process)

    def node(self, name: str, role: str, keys: str = "") -> str:
        """Adds a node, and returns its table for the cluster file."""
        self._roles[name] = role
        address = self.addresses[name] = f"127.0.0.1:{reserve_port(self._stack)}"
        return f'[[node]]\nname = "{name}"\nrole = "{role}"\naddress = "{address}"\n{keys}\n'

    def assent(self, *args: str) -> str:
        done = subprocess.run([ASSENT, *args], cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == 0, done
        return done.stdout

    def launch(self, file: str) -> None:
        # The machine may be slow, and a node that is suspected too soon changes the outcomes.
        slow = ["suspect = '30s'", "stall = '60s'", "connect = '20s'", "apply = '20s'"]
        settings = "".join(f"timeouts.{setting}\n" for setting in slow)
        (self.folder / "assent.toml").write_text(settings + file)
        self.heal()

    def start(self, name: str, *flags: str) -> None:
        with (self.folder / f"{name}.log").open("a") as log:
            command = [ASSENT, self._roles[name], "--node", name, *flags]
            self._processes[name] = subprocess.Popen(command, cwd=self.folder, stderr=log)

    def is_running(self, name: str) -> bool:
        return name in self._processes and self._processes[name].poll() is None

    def kill(self, name: str) -> None:
        stop(self._processes[name])

    def heal(self) -> None:
        """Starts the nodes that are down, and waits until all are connected."""
        for name in self._roles:
            if not self.is_running(name):
                self.start(name)
        self.assent("nodes", "--wait", f"{PATIENCE}s")

    def post(self, path: str) -> Any:
        """Sends a request as a calling service would."""
        url = f"http://{self.addresses['tm1']}/v1/transactions{path}"
        request = urllib.request.Request(url, b"{}", {"Content-Type": "application/json"})
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=PATIENCE) as response:
            return json.load(response)
