"""Balances in SQLite, with branches that stay prepared across a crash."""

import re
import secrets
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from assent.v1 import transactions_pb2 as pb

FORMAT = 2
FORMAT_1 = """
BEGIN;
-- `forgotten` is a mark for all runs, which only a program of format 1 raises.
CREATE TABLE meta (store INTEGER NOT NULL, forgotten TEXT NOT NULL);
CREATE TABLE accounts (name BLOB PRIMARY KEY, balance INTEGER NOT NULL);
-- A committed branch's row is the evidence, and stays until the transaction is settled.
CREATE TABLE branches (
    tx TEXT, number INTEGER, committed INTEGER NOT NULL, roster BLOB NOT NULL,
    PRIMARY KEY (tx, number));
-- A prepared write, which is also the lock on its account.
CREATE TABLE writes (name BLOB PRIMARY KEY, balance INTEGER NOT NULL, tx TEXT, number INTEGER);
INSERT INTO meta VALUES ({store}, '');
PRAGMA user_version = 1;
COMMIT;
"""
FORMAT_2 = """
BEGIN;
-- For each run of a TM, the time in the highest id whose evidence is deleted.
CREATE TABLE forgotten (run TEXT PRIMARY KEY, time INTEGER NOT NULL);
PRAGMA user_version = 2;
COMMIT;
"""

Key = tuple[str, int]
"""A transaction's id as text, and the branch's number."""


def run_and_time(tx: str) -> tuple[str, int]:
    """The run that issued an id, and the id's time. Times compare only within one run."""
    _, at, run = tx.split("-", 2)
    return run, int(at, 16)


@dataclass
class Refusal(Exception):
    """The work cannot be done, and nothing of it was written."""

    kind: pb.CauseKind.ValueType
    reason: str


class Ledger:
    """Each method is one SQLite transaction, on disk when it returns."""

    def __init__(self, path: Path) -> None:
        self._db = sqlite3.connect(path, check_same_thread=False)
        # EXTRA also syncs the folder, without which a power cut can undo the last transaction.
        self._db.execute("PRAGMA synchronous = EXTRA")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if not 0 <= version <= FORMAT:
            raise sqlite3.DatabaseError(f"it has format {version}, and this program reads {FORMAT}")
        for step in [FORMAT_1.format(store=secrets.randbits(63)), FORMAT_2][version:]:
            self._db.executescript(step)
        self.store: int = self._db.execute("SELECT store FROM meta").fetchone()[0]

    def prepare(self, key: Key, roster: bytes, commands: Sequence[pb.Command]) -> list[bytes]:
        """Runs `add ACCOUNT N` commands as a prepared branch, and returns the new balances."""
        with self._db:
            self._db.execute("INSERT INTO branches VALUES (?, ?, 0, ?)", (*key, roster))
            return [str(self._add(key, command)).encode() for command in commands]

    def _add(self, key: Key, command: pb.Command) -> int:
        args = command.args
        if command.name != "add" or len(args) != 2 or not re.fullmatch(rb"-?\d{1,18}", args[1]):
            raise Refusal(pb.CAUSE_KIND_INVALID, "the ledger's one command is `add ACCOUNT N`")
        name = args[0]
        shown = repr(name[:64].decode(errors="replace"))
        query = "SELECT balance, tx, number FROM writes WHERE name = ?"
        row = self._db.execute(query, (name,)).fetchone()
        if row and row[1:] != key:
            raise Refusal(pb.CAUSE_KIND_CONFLICT, f"{shown} is locked by transaction {row[1]}")
        query = "SELECT balance FROM accounts WHERE name = ?"
        row = row or self._db.execute(query, (name,)).fetchone()
        balance: int = (row[0] if row else 0) + int(args[1])
        if not 0 <= balance < 2**63:
            raise Refusal(pb.CAUSE_KIND_REJECTED, f"{shown} would have {balance}")
        self._db.execute("REPLACE INTO writes VALUES (?, ?, ?, ?)", (name, balance, *key))
        return balance

    def commit(self, key: Key) -> None:
        """Applies the branch's writes, and leaves the evidence in the same transaction."""
        mine = "FROM writes WHERE tx = ? AND number = ?"
        with self._db:
            self._db.execute(f"REPLACE INTO accounts SELECT name, balance {mine}", key)
            self._db.execute(f"DELETE {mine}", key)
            self._db.execute("REPLACE INTO branches VALUES (?, ?, 1, x'')", key)

    def remove(self, key: Key) -> None:
        """Rolls back a prepared branch, or forgets a committed one."""
        this = "WHERE tx = ? AND number = ?"
        with self._db:
            if self.is_committed(key):
                lift = "ON CONFLICT (run) DO UPDATE SET time = max(time, excluded.time)"
                mark = run_and_time(key[0])
                self._db.execute(f"INSERT INTO forgotten VALUES (?, ?) {lift}", mark)
            self._db.execute(f"DELETE FROM writes {this}", key)
            self._db.execute(f"DELETE FROM branches {this}", key)

    def is_committed(self, key: Key) -> bool | None:
        """True if it is committed, False if it is prepared, and None if there is no such branch."""
        query = "SELECT committed FROM branches WHERE tx = ? AND number = ?"
        row = self._db.execute(query, key).fetchone()
        return bool(row[0]) if row else None

    def may_have_forgotten(self, tx: str) -> bool:
        """Whether the evidence of a commit this old may have been deleted."""
        query = (
            "SELECT 1 FROM forgotten WHERE run = ? AND time >= ? "
            "UNION SELECT 1 FROM meta WHERE forgotten >= ?"
        )
        return self._db.execute(query, (*run_and_time(tx), tx)).fetchone() is not None

    def branches(self) -> dict[Key, bytes]:
        """Every branch that is not settled, with its roster."""
        rows = self._db.execute("SELECT tx, number, roster FROM branches")
        return {(tx, number): roster for tx, number, roster in rows}
