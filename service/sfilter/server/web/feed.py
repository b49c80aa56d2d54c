"""The page's documents: built by one thread within a share of a core, for all watchers at once."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from http import HTTPStatus

from sfilter.server.web.reply import Reply, error_reply
from sfilter.sessions.allowance import SpareTime
from sfilter.sessions.reader import RationedReader
from sfilter_api.errors import InvalidInputError, NotFoundError, SfilterError

CPU_SHARE = 0.03
CPU_BURST_SECONDS = 0.5
FRESH_SECONDS = 0.5
MAX_DOCUMENTS = 64
# Loading a session may take seconds, once. That must not freeze pages for minutes.
_MAX_CHARGE_SECONDS = 1.0
_FIRST_WAIT_SECONDS = 2.0
_LATER_WAIT_SECONDS = 0.2

# Given the previous reply, which it returns as it is if nothing has changed.
Builder = Callable[[Reply | None], Reply]

_log = logging.getLogger(__name__)


class Feed:
    """Rebuilds documents in the order asked for, and only while someone asks."""

    def __init__(self) -> None:
        spare = SpareTime(
            CPU_SHARE, lambda: True, burst=CPU_BURST_SECONDS, most_seconds=_MAX_CHARGE_SECONDS
        )
        self.reader = RationedReader[Hashable, Reply]("sfilter-page", spare)
        self._lock = threading.Lock()
        self._recent = OrderedDict[Hashable, None]()

    def get(self, key: Hashable, build: Builder) -> tuple[Reply, float] | None:
        """The newest reply and its age in seconds, or None while the first awaits its turn."""
        with self._lock:
            self._recent[key] = None
            self._recent.move_to_end(key)
            if len(self._recent) > MAX_DOCUMENTS:
                self._recent.popitem(last=False)
                self.reader.keep_only(self._recent)
            found = self.reader.result(key)
            rebuild = partial(reply_or_error, partial(build, found.value if found else None))
            is_stale = not found or time.monotonic() - found.made > FRESH_SECONDS
            is_queued = is_stale and self.reader.add(key, rebuild)
        if is_queued or not found:
            found = self.reader.result(key, _LATER_WAIT_SECONDS if found else _FIRST_WAIT_SECONDS)
        return (found.value, time.monotonic() - found.made) if found else None


def reply_or_error(build: Callable[[], Reply]) -> Reply:
    try:
        return build()
    except NotFoundError as error:
        return error_reply(HTTPStatus.NOT_FOUND, str(error))
    except InvalidInputError as error:
        return error_reply(HTTPStatus.BAD_REQUEST, str(error))
    except SfilterError as error:
        return error_reply(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
    except Exception:
        _log.exception("the page's data could not be built")
        return error_reply(HTTPStatus.INTERNAL_SERVER_ERROR, "the server's log gives the cause")
