"""An HTTP relay in front of a transaction manager, which records requests and spoils some."""

import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from servers import PATIENCE


class Relay(ThreadingHTTPServer):
    """`faults` maps a kind of request, such as `commit`, to what happens to every such request.

    The faults are `lose_request`, `lose_reply`, `stall`, `proxy_error` and `refuse`.
    `traceparents` has that header of the last request of each kind.
    """

    def __init__(self, target: str) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target = target
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.faults: dict[str, str] = {}
        self.requests: list[tuple[str, str]] = []
        self.traceparents: dict[str, str | None] = {}
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client may leave at any moment, and the manager may be dead."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Relay

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _answer(self, code: int, content_type: str, body: bytes, missing: int = 0) -> None:
        self.send_response(code)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body) + missing))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        parts = self.path.partition("?")[0].split("/")[3:]
        id, kind = ("", "begin") if not parts else (parts[0], [*parts, "status"][1])
        self.server.requests.append((kind, id))
        self.server.traceparents[kind] = self.headers.get("traceparent")
        fault = self.server.faults.get(kind)
        self.close_connection = fault is not None
        if fault == "lose_request":
            return
        if fault == "refuse":
            return self._answer(401, "application/problem+json", b'{"detail": "revoked"}')
        with closing(HTTPConnection(self.server.target, timeout=PATIENCE)) as manager:
            manager.request(self.command, self.path, body, {"Content-Type": "application/json"})
            response = manager.getresponse()
            reply = response.read()
        if fault == "proxy_error":
            self._answer(400, "application/json", b'{"detail": "from a proxy"}')
        elif fault == "stall":
            # The answer begins but never ends, so only a deadline on the whole call ends the wait.
            self._answer(200, "application/json", b"{", missing=1)
            self.connection.settimeout(PATIENCE)
            self.rfile.read(1)
        elif fault is None:
            self._answer(response.status, response.getheader("Content-Type", ""), reply)

    do_GET = do_POST
