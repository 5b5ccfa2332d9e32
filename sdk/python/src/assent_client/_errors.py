"""The errors that this package raises."""


class AssentError(Exception):
    """The base of this package's errors."""

    @property
    def retryable(self) -> bool:
        """Whether nothing has committed, and the work may succeed in a new transaction."""
        return False


class Aborted(AssentError):
    """The transaction takes effect nowhere.

    `kind` is `rejected`, `invalid`, `requested`, `conflict`, `timeout` or `unavailable`. It is
    `None` if the cause was lost with the transaction manager that knew it.
    """

    def __init__(self, id: str, reason: str, kind: str | None) -> None:
        super().__init__(id, reason, kind)
        self.id = id
        self.reason = reason
        self.kind = kind

    @property
    def retryable(self) -> bool:
        return self.kind in (None, "conflict", "timeout", "unavailable")

    def __str__(self) -> str:
        return f"{self.id} aborted: {self.reason or 'its transaction manager was lost'}"


class Unknown(AssentError):
    """The transaction may have committed. Do not run it again, but ask for the status of `id`."""

    def __init__(self, id: str, reason: str) -> None:
        super().__init__(id, reason)
        self.id = id
        self.reason = reason

    def __str__(self) -> str:
        return f"the outcome of {self.id} is not known, so ask for its status later: {self.reason}"


class Unavailable(AssentError):
    """No transaction manager could serve the request, and it started nothing."""

    @property
    def retryable(self) -> bool:
        return True


class Refused(AssentError):
    """The request or the credential is wrong, and would be wrong again. It started nothing."""
