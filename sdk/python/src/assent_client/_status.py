"""What a transaction manager says about a transaction."""

from dataclasses import dataclass
from typing import Any, Self

Rows = list[list[str | None]]


@dataclass(frozen=True, kw_only=True)
class Status:
    """A transaction's status."""

    id: str
    outcome: str
    """`committed`, `aborted`, `pending`, `unknown` or `expired`. Only two of them are certain."""
    reason: str
    """Why it aborted, or why its outcome is not known."""
    kind: str | None
    """The kind of an abort's cause, as in `Aborted`."""
    pending: list[str]
    """The participants that have yet to apply the outcome."""
    results: list[Rows]
    """The rows of each `add`. It is empty if the first answer to the commit was lost."""

    @property
    def final(self) -> bool:
        """Whether asking again would give the same outcome."""
        return self.outcome in ("committed", "aborted", "expired")

    @classmethod
    def _read(cls, id: str, answer: Any) -> Self:
        if answer["id"] != id:
            raise ValueError("the answer is about another transaction")
        return cls(
            id=id,
            outcome=answer["outcome"],
            reason=answer["reason"],
            kind=answer["kind"],
            pending=answer["pending"],
            results=answer["results"],
        )
