"""Carries out the conformance cases' requests through the Python SDK."""

import asyncio
import json
import signal
import sys
from contextlib import nullcontext, suppress

from libraries import ASYNCHRONOUS, BLOCKING, INSERT

import assent_client
from assent_client import AsyncClient, Client


class Raised(Exception):
    pass


def emit(event, **fields):
    sys.stdout.write(json.dumps({"event": event, **fields}) + "\n")
    sys.stdout.flush()


def describe(error):
    own = isinstance(error, assent_client.AssentError | Raised)
    fields = {name: getattr(error, name, None) for name in ("id", "retryable")}
    return {"type": type(error).__name__.lower() if own else "error", "text": repr(error), **fields}


class Request:
    """What both interpreters share."""

    def __init__(self, library, line):
        self.library, self.fields, self.tx = library, json.loads(line), None
        self.settings = dict(self.fields["client"])
        for name in ("request", "commit"):
            self.settings[f"{name}_timeout"] = self.settings.pop(f"{name}_ms") / 1000
        traceparent = self.settings.pop("traceparent", None)
        self.settings["traceparent"] = lambda: traceparent
        self.options = {
            "attempts": self.fields["attempts"],
            "timeout": self.fields.get("timeout_ms", 0) / 1000 or None,
            "protocol": "3pc" if self.fields.get("three_phase") else "2pc",
        }
        self.headers = {"Assent-Transaction": self.fields.get("id")}
        getattr(library, "reset", lambda: None)()

    def attempt(self, tx):
        self.tx = tx
        emit("attempt", id=tx.headers["assent-transaction"])
        return self.steps(self.fields["steps"], None)

    def branch(self, step, connection):
        isolation = "serializable" if self.fields.get("serializable") else None
        participant = self.fields["participants"][step["db"]]
        return self.tx.branch(participant, connection, key=step.get("key", ""), isolation=isolation)

    def simple(self, step, connection):
        """Runs a step that has no steps of its own. A library for asyncio returns an awaitable."""
        library = self.library
        match step["do"]:
            case "sql":
                return library.sql(connection, step["sql"])
            case "end":
                return library.end(connection, step["sql"])
            case "insert":
                return (
                    library.insert(connection)
                    if library.insert
                    else library.sql(connection, INSERT)
                )
            case "hook" if library.hook:
                library.hook(connection, lambda: emit("hook"))
            case "hook":
                self.tx.on_commit(lambda: emit("hook"))
            case "add":
                self.tx.add(step["participant"], step["command"], *step["args"])
            case "pause":
                emit("pause")
                sys.stdin.readline()
            case "raise":
                raise Raised

    @staticmethod
    def hiding(step):
        return suppress(Exception) if step.get("swallow") or step.get("catch") else nullcontext()


class Blocking(Request):
    def steps(self, steps, connection):
        for step in steps:
            if step.get("cancel"):
                signal.signal(signal.SIGALRM, signal.default_int_handler)
                signal.setitimer(signal.ITIMER_REAL, 0.2)
            with self.hiding(step):
                if step["do"] != "branch":
                    self.simple(step, connection)
                    continue
                with self.library.borrow(step["db"]) as lent, self.branch(step, lent):
                    self.steps(step["steps"], lent)

    def serve(self):
        fields, client = self.fields, Client(**self.settings)
        match fields["do"]:
            case "run":
                client.run(self.attempt, **self.options)
                return {"results": self.tx.status.results}
            case "joined":
                with client.joined(self.headers) as tx:
                    self.attempt(tx)
                return {}
            case "status":
                return {"value": client.status(fields["id"]).outcome}
        with self.library.borrow(fields["db"]) as connection:
            self.library.plain(connection, fields["sql"])
            return {"value": self.library.plain(connection, fields["query"])}


class Asynchronous(Request):
    async def steps(self, steps, connection):
        for step in steps:
            if step.get("cancel"):
                asyncio.get_running_loop().call_later(0.2, asyncio.current_task().cancel)
            with self.hiding(step):
                if step["do"] != "branch":
                    await (self.simple(step, connection) or asyncio.sleep(0))
                    continue
                async with self.library.borrow(step["db"]) as lent, self.branch(step, lent):
                    await self.steps(step["steps"], lent)

    async def serve(self):
        fields, client = self.fields, AsyncClient(**self.settings)
        match fields["do"]:
            case "run":
                await client.run(self.attempt, **self.options)
                return {"results": self.tx.status.results}
            case "joined":
                async with client.joined(self.headers) as tx:
                    await self.attempt(tx)
                return {}
            case "status":
                return {"value": (await client.status(fields["id"])).outcome}
        async with self.library.borrow(fields["db"]) as connection:
            await self.library.plain(connection, fields["sql"])
            return {"value": await self.library.plain(connection, fields["query"])}


def main_blocking(library):
    while line := sys.stdin.readline():
        try:
            emit("result", type="done", **Blocking(library, line).serve())
        except (Exception, KeyboardInterrupt) as error:
            emit("result", **describe(error))


async def main_asynchronous(library):
    while line := await asyncio.to_thread(sys.stdin.readline):
        try:
            emit(
                "result",
                type="done",
                **await asyncio.create_task(Asynchronous(library, line).serve()),
            )
        except (Exception, asyncio.CancelledError) as error:
            emit("result", **describe(error))


name, left, right = sys.argv[1:]
if name in BLOCKING:
    main_blocking(BLOCKING[name]({"left": left, "right": right}))
else:
    asyncio.run(main_asynchronous(ASYNCHRONOUS[name]({"left": left, "right": right})))
