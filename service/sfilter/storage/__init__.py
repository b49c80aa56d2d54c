"""Where sessions are kept: one `Store`, over SQLite or PostgreSQL."""

from sfilter.storage.base import (
    Append,
    Change,
    SessionRecord,
    StaleSessionError,
    StoreBusyError,
    StoredSession,
    StoreError,
    StoreUnavailableError,
    Suggestion,
)
from sfilter.storage.store import REMEMBERED_REQUESTS, Store
from sfilter.storage.urls import default_store_url, open_store

__all__ = [
    "REMEMBERED_REQUESTS",
    "Append",
    "Change",
    "SessionRecord",
    "StaleSessionError",
    "Store",
    "StoreBusyError",
    "StoreError",
    "StoreUnavailableError",
    "StoredSession",
    "Suggestion",
    "default_store_url",
    "open_store",
]
