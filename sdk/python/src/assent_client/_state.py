"""One transaction's state and rules, which the blocking and the asyncio clients share."""

import logging
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from ._errors import Aborted, AssentError, Refused, Unavailable, Unknown
from ._http import Closed, Failed
from ._managers import MOST_WATCHERS, Managers, checked_id
from ._statements import Statements, kind_of
from ._status import Status

HEADER = "assent-transaction"
"""The HTTP header that carries a transaction's id to another service."""

log = logging.getLogger("assent_client")


class Headers(Protocol):
    """A request's headers, as any web framework has them."""

    def items(self) -> Iterable[tuple[str, Any]]: ...


class Hook(NamedTuple):
    """A function to call if the transaction ends with `outcome`."""

    outcome: str
    function: Callable[[], object]


class _OwnFailure(Exception):
    """A step of this package has failed, as opposed to the user's work."""

    def __init__(self, reason: str, kind: str) -> None:
        super().__init__(reason)
        self.kind = kind


def id_in(headers: Headers) -> str:
    ids = {str(value) for name, value in headers.items() if name.lower() == HEADER}
    if len(ids) != 1:
        raise Refused(f"the request must have one {HEADER} header: send `tx.headers` with it")
    return checked_id(ids.pop())


def pause_before(attempt: int) -> float:
    """How many seconds to wait before a retry. It is random, so that rivals drift apart."""
    return random.uniform(0.5, 1) * min(0.025 * 2.0 ** min(attempt, 8), 1)


@contextmanager
def own_statements(participant: str) -> Iterator[None]:
    """Marks an error as one of the branch's own statements, and not of the user's work."""
    try:
        yield
    except (ValueError, AssentError):
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0] or type(error).__name__
        raise _OwnFailure(f"the branch of {participant}: {detail}", kind_of(error)) from error


class State:
    """A transaction as one process knows it. `join`, `fail` and `end` block."""

    def __init__(self, managers: Managers, id: str, *, is_owner: bool) -> None:
        self.managers = managers
        self.id = id
        self.is_owner = is_owner
        self.work: list[dict[str, object]] = []
        self.hooks: list[Hook] = []
        self.outcome = "unknown"
        self.status: Status | None = None
        self._lock = threading.Lock()
        self._is_over = False
        self._running = 0
        # The first failure. Once it is set, the commit is never sent.
        self._failure: _OwnFailure | None = None
        self._answer: Status | None = None
        self._has_asked = False

    def require_open(self) -> None:
        if self._is_over:
            raise Refused(f"{self.id} has ended: use a transaction only inside its `with` block")

    def add(self, participant: str, command: str, args: Iterable[object]) -> None:
        with self.step():
            if any(arg is None or isinstance(arg, bytes | bytearray | memoryview) for arg in args):
                raise TypeError("an argument is sent as text, so it cannot be None or bytes")
            texts = [str(arg) for arg in args]
            self.work.append({"participant": participant, "command": command, "args": texts})

    @contextmanager
    def step(self) -> Iterator[None]:
        """Surrounds a part of the work. If it fails, even a caught error bars the commit."""
        with self._lock:
            self.require_open()
            self._running += 1
        try:
            yield
        except BaseException as error:
            self.doom(error)
            raise
        finally:
            with self._lock:
                self._running -= 1

    def doom(self, error: BaseException) -> None:
        if isinstance(error, _OwnFailure):
            failure = error
        else:
            # The error's text may hold the user's data, which should stay out of the nodes' logs.
            kind = "conflict" if kind_of(error) == "conflict" else "requested"
            failure = _OwnFailure(f"the work raised {type(error).__name__}", kind)
        with self._lock:
            self._failure = self._failure or failure

    def join(self, participant: str, key: str) -> Statements:
        if self._failure is not None:
            raise _OwnFailure(str(self._failure), self._failure.kind)
        try:
            return self.managers.join(self.id, participant, key)
        except Failed as failure:
            # An earlier abort's cause says whether a retry is worthwhile.
            earlier = self._abort("") if isinstance(failure, Closed) else None
            if earlier is not None and earlier.outcome == "aborted" and earlier.kind is not None:
                raise _OwnFailure(earlier.reason, earlier.kind) from None
            raise _OwnFailure(f"cannot join {participant}: {failure}", "unavailable") from None

    def _abort(self, reason: str) -> Status | None:
        if not self._has_asked:
            self._has_asked = True
            self._answer = self.managers.abort(self.id, reason)
        return self._answer

    def fail(self, error: BaseException) -> AssentError | None:
        """Aborts a doomed transaction. Returns what to raise, unless `error` is the user's."""
        assert self._failure is not None
        answer = self._abort("a branch failed" if error.__cause__ else str(self._failure))
        heard = None if answer is None else answer.outcome
        # Only the owner commits, so it knows the outcome even if no manager has answered.
        if heard == "aborted" or (self.is_owner and heard != "committed"):
            self.outcome = "aborted"
        if not isinstance(error, _OwnFailure):
            return None
        if self.outcome == "aborted":
            return Aborted(self.id, str(error), error.kind)
        return Unknown(self.id, str(error))

    def seal(self, error: BaseException | None) -> None:
        """Takes no more work, because the user's block has ended with `error`."""
        with self._lock:
            self._is_over = True
        if error is not None:
            self.doom(error)
        elif self._running:
            self.doom(_OwnFailure("a branch was still running when the block ended", "invalid"))

    def end(self, error: BaseException | None) -> AssentError | None:
        """Commits or aborts a sealed transaction. Returns what to raise, if that is not `error`."""
        if self._failure is not None:
            return self.fail(error or self._failure)
        if not self.is_owner:
            return None
        try:
            status = self.managers.commit(self.id, self.work)
        except Unknown as unknown:
            return unknown
        except Refused as refusal:
            self.doom(refusal)
            self.fail(refusal)
            return refusal
        self.outcome, self.status = status.outcome, status
        if status.outcome == "aborted":
            return Aborted(self.id, status.reason, status.kind)
        return None if status.outcome == "committed" else Unknown(self.id, status.reason)

    def reserve_watcher(self) -> bool:
        """Whether hooks must wait for the caller's commit. If so, `watch` must follow."""
        if self.is_owner or self._failure is not None or not self.hooks:
            return False
        if self.managers.watchers.acquire(blocking=False):
            return True
        reason = f"the hooks of {MOST_WATCHERS} transactions are already waiting for outcomes"
        self.doom(_OwnFailure(reason, "unavailable"))
        return False

    def watch(self) -> None:
        try:
            self.outcome = self.managers.await_outcome(self.id)
        finally:
            self.managers.watchers.release()

    def due_hooks(self) -> list[Callable[[], object]]:
        if self.hooks and self.outcome not in ("committed", "aborted"):
            log.warning("the outcome of %s is not known, so its hooks do not run", self.id)
        return [hook.function for hook in self.hooks if hook.outcome == self.outcome]

    @contextmanager
    def logging_errors(self) -> Iterator[None]:
        """Surrounds a hook. Its error must not pass for a failure of the transaction."""
        try:
            yield
        except Exception:
            log.exception("a hook of %s failed", self.id)

    def may_retry(self, error: Exception) -> bool:
        """Whether the work, which has ended with `error`, may succeed in a new transaction."""
        if self.outcome != "aborted" or isinstance(error, Unknown):
            return False
        if isinstance(error, Aborted | Unavailable):
            return error.retryable
        return self._failure is not None and self._failure.kind == "conflict"
