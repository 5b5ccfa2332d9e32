"""Sends single requests to one transaction manager. It never repeats one."""

import io
import json
import os
import socket
import ssl
import threading
import time
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from ._errors import Refused

_MOST_BYTES = 256 << 20
_MOST_IDLE = 32
# A node closes a connection that has been idle for 60 s.
_IDLE_SECONDS = 30


class NotSent(Exception):
    """No connection could be opened, so the request has certainly not arrived."""


class Failed(Exception):
    """The request got no usable answer. It may have taken effect."""


def _left(deadline: float) -> float:
    left = deadline - time.monotonic()
    if left <= 0:
        raise TimeoutError("timed out")
    return left


class _TimedReader(io.RawIOBase):
    """Stands in for a response's socket, and gives all of its reads one deadline."""

    def __init__(self, sock: socket.socket, deadline: float) -> None:
        self._sock = sock
        self._deadline = deadline

    def makefile(self, mode: str) -> io.BufferedIOBase:
        return io.BufferedReader(self)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._sock.settimeout(_left(self._deadline))
        return self._sock.recv_into(buffer)


def _is_open(sock: socket.socket) -> bool:
    """Whether an idle connection is still open. Only a closed one has anything to read."""
    sock.setblocking(False)
    try:
        sock.recv(1)
    except OSError as error:
        return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
    return False


class Endpoint:
    """One transaction manager's URL, and the idle connections to it."""

    def __init__(self, url: str, tls: ssl.SSLContext | None, headers: dict[str, str]) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
            raise ValueError("a transaction manager's URL must look like http://tm1:7401")
        if parts.scheme == "http" and tls is not None:
            raise ValueError(f"{url} has no TLS: use https://, or give no credential or ca_file")
        self.url = url
        self._host, self._port, self._prefix = parts.hostname, parts.port, parts.path.rstrip("/")
        self._tls = (tls or ssl.create_default_context()) if parts.scheme == "https" else None
        self._headers = {**headers, "Content-Type": "application/json"}
        self._lock = threading.Lock()
        # Each has the time of its last use, and the process that opened it, which may have forked.
        self._idle: list[tuple[HTTPConnection, float, int]] = []

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop()[0].close()

    def _connect(self, timeout: float) -> HTTPConnection:
        with self._lock:
            while self._idle:
                connection, used, process = self._idle.pop()
                is_recent = time.monotonic() - used < _IDLE_SECONDS
                if process == os.getpid() and is_recent and _is_open(connection.sock):
                    return connection
                connection.close()
        if self._tls is None:
            connection = HTTPConnection(self._host, self._port, timeout)
        else:
            connection = HTTPSConnection(self._host, self._port, timeout=timeout, context=self._tls)
        try:
            connection.connect()
        except OSError as error:
            connection.close()
            raise NotSent(f"cannot connect to {self.url}: {error}") from None
        return connection

    def _release(self, connection: HTTPConnection) -> None:
        with self._lock:
            if len(self._idle) < _MOST_IDLE:
                return self._idle.append((connection, time.monotonic(), os.getpid()))
        connection.close()

    def request(self, path: str, body: object, timeout: float, headers: dict[str, str]) -> Any:
        """Posts `body` as JSON, or gets `path` if it is `None`. Returns the answer's JSON."""
        deadline = time.monotonic() + timeout
        method = "GET" if body is None else "POST"
        data = None if body is None else json.dumps(body).encode()
        connection = self._connect(timeout)
        is_reusable = False
        try:
            connection.sock.settimeout(_left(deadline))
            target = f"{self._prefix}/v1/transactions{path}"
            connection.request(method, target, data, self._headers | headers)
            reader: Any = _TimedReader(connection.sock, deadline)
            connection.response_class = lambda _, **options: HTTPResponse(reader, **options)  # type: ignore[assignment]
            # The connection would close its socket at once if this were its last response.
            with connection.sock.makefile("rb"), connection.getresponse() as response:
                text = response.read(_MOST_BYTES)
                is_reusable = response.isclosed() and not response.will_close
        except (OSError, HTTPException) as error:
            raise Failed(f"{self.url} did not answer: {error!r}") from None
        finally:
            self._release(connection) if is_reusable else connection.close()
        return self._read(response, text)

    def _read(self, response: HTTPResponse, text: bytes) -> Any:
        try:
            answer = json.loads(text)
            if response.status == 200:
                return answer
            # An error without this type comes from a proxy, which may have passed the request on.
            if response.getheader("Content-Type") != "application/problem+json":
                raise ValueError
            detail = str(answer["detail"])
        except (ValueError, LookupError, TypeError):
            raise Failed(f"{self.url} gave a {response.status} that is not Assent's") from None
        if 400 <= response.status < 500 and response.status not in (408, 409, 429):
            raise Refused(detail)
        raise (Closed if response.status == 409 else Failed)(detail)


class Closed(Failed):
    """The transaction is no longer open."""
