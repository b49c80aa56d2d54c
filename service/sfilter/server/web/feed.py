"""The page's documents: built by one thread within a share of a core, for all watchers at once."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus

from sfilter.server.web.reply import Reply, error_reply
from sfilter.server.web.worker import Worker
from sfilter.sessions.allowance import Allowance
from sfilter_api.errors import InvalidInputError, NotFoundError, SfilterError

CPU_SHARE = 0.03
CPU_BURST_SECONDS = 0.5
FRESH_SECONDS = 0.5
MAX_DOCUMENTS = 64
_MAX_CHARGE_SECONDS = 1.0
_FIRST_WAIT_SECONDS = 2.0
_LATER_WAIT_SECONDS = 0.2

# Given the previous reply, which it returns as it is if nothing has changed.
Builder = Callable[[Reply | None], Reply]

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Document:
    build: Builder
    reply: Reply | None = None
    checked: float = float("-inf")
    rebuilt: threading.Event = field(default_factory=threading.Event)


class Feed(Worker):
    """Rebuilds documents in the order asked for, and only while someone asks."""

    def __init__(self) -> None:
        super().__init__("sfilter-page")
        self._documents: OrderedDict[Hashable, _Document] = OrderedDict()
        self._wanted: dict[Hashable, _Document] = {}

    def get(self, key: Hashable, build: Builder) -> tuple[Reply, float] | None:
        """The newest reply and its age in seconds, or None while the first awaits its turn."""
        with self._changed:
            document = self._documents.setdefault(key, _Document(build))
            self._documents.move_to_end(key)
            if len(self._documents) > MAX_DOCUMENTS:
                self._wanted.pop(self._documents.popitem(last=False)[0], None)
            stale = time.monotonic() - document.checked > FRESH_SECONDS
            queued = stale and key not in self._wanted
            if queued:
                document.rebuilt.clear()
                self._wanted[key] = document
                self._changed.notify()
        if document.reply is None:
            document.rebuilt.wait(_FIRST_WAIT_SECONDS)
        elif queued:
            document.rebuilt.wait(_LATER_WAIT_SECONDS)
        with self._changed:
            if document.reply is None:
                return None
            return document.reply, time.monotonic() - document.checked

    def _work(self) -> None:
        allowance = Allowance(CPU_SHARE, CPU_BURST_SECONDS)
        while not self._stopped.wait(allowance.delay()):
            with self._changed:
                self._changed.wait_for(lambda: self._wanted or self._stopped.is_set())
                if self._stopped.is_set():
                    return
                key, document = next(iter(self._wanted.items()))
            started = time.thread_time()
            reply = reply_or_error(partial(document.build, document.reply))
            # Loading a session may take seconds, once. That must not freeze pages for minutes.
            allowance.spend(min(time.thread_time() - started, _MAX_CHARGE_SECONDS))
            with self._changed:
                document.reply, document.checked = reply, time.monotonic()
                if self._wanted.get(key) is document:
                    del self._wanted[key]
                document.rebuilt.set()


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
