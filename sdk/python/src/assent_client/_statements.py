"""The statements of a branch, and what a database's error says about a retry."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

Isolation = Literal["read committed", "repeatable read", "serializable"]

# PostgreSQL's serialization failure, deadlock and lock timeout, and the last two of MySQL.
_CONFLICTS = ("40001", "40P01", "55P03", "1213", "1205")
# A server that is unreachable, full, read-only or shutting down, or has ended an idle session.
_OUTAGES = ("08", "53", "57P0", "25006", "25P03", "1053", "1290", "1927", "2006", "2013", "4031")


@dataclass(frozen=True)
class Statements:
    """What a transaction manager answers to a Join."""

    before: list[str]
    after: list[str]
    close: bool
    timeout: float

    @classmethod
    def read(cls, answer: Any) -> Self:
        before, after = list(answer["before"]), list(answer["after"])
        return cls(before, after, answer["close"], answer["timeout_ms"] / 1000)

    @property
    def xid(self) -> str | None:
        """The branch's XA id, or `None` if its database is PostgreSQL."""
        starts = (sql for sql in self.before if sql.startswith("XA START "))
        return next((sql.removeprefix("XA START ") for sql in starts), None)

    @property
    def restore(self) -> list[str]:
        """The statements that put an XA session's settings back."""
        return self.after[self.after.index(f"XA PREPARE {self.xid}") + 1 :]

    def at(self, isolation: Isolation | None) -> Self:
        """Returns the statements for a branch with that isolation level."""
        if isolation is None:
            return self
        if isolation not in get_args(Isolation):
            raise ValueError(f"the isolation level must be one of {get_args(Isolation)}")
        return replace(self, before=[f"SET TRANSACTION ISOLATION LEVEL {isolation}", *self.before])


def _code(error: BaseException) -> str | None:
    """The code of a driver's error. It is empty if the driver lost its connection."""
    if type(error).__module__.startswith("pymysql"):
        return str(error.args[0]) if error.args else ""
    code = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
    classes = {base.__name__ for base in type(error).__mro__}
    if code is None and classes & {"OperationalError", "InterfaceError"}:
        return "" if error.__cause__ is None else None
    return None if code is None else str(code)


def kind_of(error: BaseException) -> str:
    """The kind of abort that an error stands for. ORMs keep the driver's error as the cause."""
    cause: BaseException | None = error
    for _ in range(8):
        if cause is None:
            break
        if (code := _code(cause)) is not None:
            if code in _CONFLICTS:
                return "conflict"
            return "unavailable" if not code or code.startswith(_OUTAGES) else "rejected"
        if isinstance(cause, OSError):
            return "timeout" if isinstance(cause, TimeoutError) else "unavailable"
        cause = cause.__cause__
    return "rejected"
