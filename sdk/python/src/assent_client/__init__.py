"""Commits one change across databases and services, on the connections that you already have.

Start with `Client`, or with `AsyncClient` under asyncio.
"""

from ._async import AsyncClient, AsyncJoinedTransaction, AsyncTransaction
from ._errors import Aborted, AssentError, Refused, Unavailable, Unknown
from ._state import HEADER
from ._status import Status
from ._sync import Client, JoinedTransaction, Transaction

__all__ = [
    "HEADER",
    "Aborted",
    "AssentError",
    "AsyncClient",
    "AsyncJoinedTransaction",
    "AsyncTransaction",
    "Client",
    "JoinedTransaction",
    "Refused",
    "Status",
    "Transaction",
    "Unavailable",
    "Unknown",
]
