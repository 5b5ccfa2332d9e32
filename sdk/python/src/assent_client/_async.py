"""The asyncio client.

Requests to the transaction managers run on threads. So the package needs no HTTP library, and a
commit or an abort goes on when the task that awaits it is cancelled.
"""

import asyncio
import contextvars
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Self, TypeVar

from . import _libraries
from ._errors import Unavailable
from ._managers import MOST_WATCHERS, Protocol
from ._state import Headers, State, id_in, own_statements, pause_before
from ._statements import Isolation
from ._status import Status
from ._sync import BaseClient, BaseTransaction, Owned

T = TypeVar("T")

# The loop's own executor is so small that a few waiting commits would hold up all the others.
_threads = ThreadPoolExecutor(2 * MOST_WATCHERS, thread_name_prefix="assent")
# The event loop keeps only weak references to its tasks.
_watchers: set[asyncio.Task[None]] = set()


async def _in_thread(call: Callable[[], T]) -> T:
    # The task's context has its current span.
    run = contextvars.copy_context().run
    return await asyncio.shield(asyncio.get_running_loop().run_in_executor(_threads, run, call))


class AsyncJoinedTransaction(BaseTransaction):
    """Like `JoinedTransaction`, for asyncio. A hook may be a coroutine function."""

    @asynccontextmanager
    async def branch(
        self, participant: str, connection: T, *, key: str = "", isolation: Isolation | None = None
    ) -> AsyncIterator[T]:
        """Like `Transaction.branch`, on a psycopg or asyncpg connection or an `AsyncSession`."""
        state = self._state
        state.require_open()
        limit = state.managers.request_timeout
        try:
            with state.step():
                library = _libraries.asynchronous(connection, is_owner=state.is_owner)
                statements = (await _in_thread(lambda: state.join(participant, key))).at(isolation)
                library.check(participant, statements)
                try:
                    with own_statements(participant):
                        async with asyncio.timeout(statements.timeout + limit):
                            await library.begin(statements)
                    yield connection
                    await library.flush()
                    with own_statements(participant):
                        async with asyncio.timeout(statements.timeout + limit):
                            await library.prepare(statements)
                except BaseException:
                    await library.give_up(limit)
                    raise
                state.hooks += library.hooks
        except BaseException as error:
            failure = error
            if (replacement := await _in_thread(lambda: state.fail(failure))) is not None:
                raise replacement from error.__cause__
            raise


class AsyncTransaction(AsyncJoinedTransaction, Owned):
    """Like `Transaction`, for asyncio."""


async def _run_hooks(state: State) -> None:
    for hook in state.due_hooks():
        with state.logging_errors():
            if inspect.isawaitable(result := hook()):
                await result


async def _watch(state: State) -> None:
    await _in_thread(state.watch)
    await _run_hooks(state)


@asynccontextmanager
async def _ending(state: State) -> AsyncIterator[None]:
    """Ends the transaction when the user's block ends."""
    error = None
    try:
        yield
    except BaseException as raised:
        error = raised
    state.seal(error)
    if state.reserve_watcher():
        watcher = asyncio.create_task(_watch(state))
        _watchers.add(watcher)
        watcher.add_done_callback(_watchers.discard)
        return
    error = await _in_thread(lambda: state.end(error)) or error
    await _run_hooks(state)
    if error is not None:
        raise error


class AsyncClient(BaseClient):
    """Like `Client`, for asyncio."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    @asynccontextmanager
    async def transaction(
        self, *, timeout: float | None = None, protocol: Protocol = "2pc"
    ) -> AsyncIterator[AsyncTransaction]:
        """Like `Client.transaction`.

        A task that is cancelled inside the block aborts the transaction. One that is cancelled
        after the block does not stop the commit, and runs no hooks: ask for the `status`.
        """
        id = await _in_thread(lambda: self._managers.begin(protocol, timeout))
        state = State(self._managers, id, is_owner=True)
        async with _ending(state):
            yield AsyncTransaction(state)

    @asynccontextmanager
    async def joined(self, headers: Headers) -> AsyncIterator[AsyncJoinedTransaction]:
        """Like `Client.joined`. Hooks run later, in a task of their own."""
        state = State(self._managers, id_in(headers), is_owner=False)
        async with _ending(state):
            yield AsyncJoinedTransaction(state)

    async def run(
        self,
        work: Callable[[AsyncTransaction], Awaitable[T]],
        *,
        attempts: int = 3,
        timeout: float | None = None,
        protocol: Protocol = "2pc",
    ) -> T:
        """Like `Client.run`."""
        attempt = 1
        while True:
            tx = None
            try:
                async with self.transaction(timeout=timeout, protocol=protocol) as tx:
                    return await work(tx)
            except Exception as error:
                may_retry = tx._state.may_retry(error) if tx else isinstance(error, Unavailable)
                if not may_retry or attempt >= attempts:
                    raise
            await asyncio.sleep(pause_before(attempt))
            attempt += 1

    async def status(self, id: str, *, wait: float = 0) -> Status:
        """Like `Client.status`."""
        return await _in_thread(lambda: self._managers.status(id, wait))
