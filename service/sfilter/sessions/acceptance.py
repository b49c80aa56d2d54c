"""Whether the request on this thread has got so far that its rows may be in the store."""

from contextvars import ContextVar

# Set just before the commit, and for a repeat. The server clears it for each request.
is_accepted = ContextVar("is_accepted", default=False)
