"""The requests that run a transaction, and which of them may go to another transaction manager."""

import os
import re
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeVar

from ._errors import Refused, Unavailable, Unknown
from ._http import Closed, Endpoint, Failed, NotSent
from ._statements import Statements
from ._status import Status
from ._trace import Traceparent, trace_headers

Protocol = Literal["2pc", "3pc"]
Path = str | os.PathLike[str]
T = TypeVar("T")

MOST_WATCHERS = 256
_PAUSE = 0.1


def checked_id(id: str) -> str:
    """Returns `id` if it is fit to go in a URL."""
    if not re.fullmatch(r"[0-9A-Za-z-]{1,64}", id):
        raise Refused(f"{id[:80]!r} is not a transaction's id")
    return id


class Managers:
    """A cluster's transaction managers. Its methods block, and any thread may call them."""

    def __init__(
        self,
        urls: str | Sequence[str],
        *,
        token: str | None,
        cert_file: Path | None,
        ca_file: Path | None,
        cluster: str | None,
        request_timeout: float,
        commit_timeout: float,
        traceparent: Traceparent,
    ) -> None:
        if not urls:
            raise ValueError("give the URL of at least one transaction manager")
        if not (request_timeout > 0 and commit_timeout > 0):
            raise ValueError("a timeout must be a number of seconds above 0")
        tls = None
        if token is not None or cert_file is not None or ca_file is not None:
            tls = ssl.create_default_context(cafile=ca_file)
            if cert_file is not None:
                tls.load_cert_chain(cert_file)
        headers = {} if cluster is None else {"assent-cluster": cluster}
        if token is not None:
            headers["Authorization"] = f"Bearer {token.strip()}"
        if not all(value.isascii() and value.isprintable() for value in headers.values()):
            raise ValueError("the token and the cluster's name must each be one line of ASCII")
        urls = [urls] if isinstance(urls, str) else urls
        self._endpoints = [Endpoint(url, tls, headers) for url in urls]
        self._first = 0
        self._traceparent = traceparent
        self.request_timeout = request_timeout
        self.commit_timeout = commit_timeout
        # Each permit is for a joined transaction whose hooks wait for its outcome.
        self.watchers = threading.BoundedSemaphore(MOST_WATCHERS)

    def close(self) -> None:
        for endpoint in self._endpoints:
            endpoint.close()

    def _in_turn(self, patience: float = 0) -> Iterator[Endpoint]:
        """Yields every manager, and goes round again until `patience` seconds have passed."""
        give_up = time.monotonic() + patience
        while True:
            yield from self._endpoints[self._first :] + self._endpoints[: self._first]
            if time.monotonic() >= give_up:
                return
            time.sleep(_PAUSE)

    def _ask(
        self, tm: Endpoint, path: str, body: object, timeout: float, read: Callable[[Any], T]
    ) -> T:
        """Sends one request. If it fails, later requests start with the next manager."""
        try:
            answer = tm.request(path, body, timeout, trace_headers(self._traceparent))
            try:
                return read(answer)
            except (ValueError, LookupError, TypeError, Refused):
                raise Failed(f"the answer of {tm.url} is not Assent's") from None
        except Closed:
            raise
        except (NotSent, Failed):
            self._first = (self._endpoints.index(tm) + 1) % len(self._endpoints)
            raise

    def _ask_status(self, tm: Endpoint, id: str, path: str, body: object, limit: float) -> Status:
        return self._ask(tm, f"/{id}{path}", body, limit, lambda answer: Status._read(id, answer))

    def begin(self, protocol: Protocol, timeout: float | None) -> str:
        if timeout is not None and not timeout >= 0.001:
            raise ValueError("the timeout must be a number of seconds above 0")
        body = {"protocol": protocol, "timeout_ms": timeout and round(timeout * 1000)}
        reasons = {}
        for tm in self._in_turn(self.request_timeout):
            try:
                return self._ask(tm, "", body, self.request_timeout, lambda a: checked_id(a["id"]))
            except (NotSent, Failed) as failure:
                reasons[tm] = str(failure)
        raise Unavailable(f"no transaction could begin: {'; '.join(reasons.values())}")

    def join(self, id: str, participant: str, key: str) -> Statements:
        """Asks for a branch. The request is sent at most once, or the work could run twice."""
        path, body = f"/{id}/branches", {"participant": participant, "key": key}
        reasons = []
        for tm in self._in_turn():
            try:
                return self._ask(tm, path, body, self.request_timeout, Statements.read)
            except NotSent as failure:
                reasons.append(str(failure))
        raise Failed("; ".join(reasons))

    def commit(self, id: str, work: Sequence[object]) -> Status:
        """Repeats the commit until it has an outcome. Only the first to arrive starts anything."""
        give_up = time.monotonic() + self.commit_timeout
        reason, may_have_started = "", False
        for tm in self._in_turn(self.commit_timeout):
            limit = min(self.commit_timeout / 2, give_up - time.monotonic())
            if limit <= 0:
                break
            try:
                status = self._ask_status(tm, id, "/commit", {"work": work}, limit)
                if status.final:
                    return status
                reason, may_have_started = status.reason or "it is not decided yet", True
            except NotSent as failure:
                reason = reason or str(failure)
            except (Failed, Refused) as failure:
                if isinstance(failure, Refused) and not may_have_started:
                    raise
                reason, may_have_started = str(failure), True
        raise Unknown(id, reason)

    def abort(self, id: str, reason: str) -> Status | None:
        """Asks for an abort. If no manager hears it, the transaction aborts at its timeout."""
        for tm in self._in_turn():
            with suppress(NotSent, Failed, Refused):
                return self._ask_status(tm, id, "/abort", {"reason": reason}, self.request_timeout)
        return None

    def status(self, id: str, wait: float) -> Status:
        query, limit = f"?wait_ms={round(wait * 1000)}", wait + self.request_timeout
        status, reasons = None, []
        for tm in self._in_turn():
            try:
                status = self._ask_status(tm, checked_id(id), query, None, limit)
                if status.outcome != "unknown":
                    break
            except (NotSent, Failed) as failure:
                reasons.append(str(failure))
        if status is None:
            raise Unavailable(f"nobody gave the status of {id}: {'; '.join(reasons)}")
        return status

    def await_outcome(self, id: str) -> str:
        """Waits for another service's commit. A manager ends `pending` at the id's timeout."""
        give_up = time.monotonic() + self.commit_timeout
        while time.monotonic() < give_up:
            with suppress(Unavailable, Refused):
                status = self.status(id, self.request_timeout)
                if status.final:
                    return status.outcome
                if status.outcome == "pending":
                    give_up = time.monotonic() + self.commit_timeout
            time.sleep(_PAUSE)
        return "unknown"
