"""A session's rows as CSV, in parts that the browser joins.

Each part is a whole reply, so memory is bounded and a download that breaks off cannot pass for
a complete file.
"""

import re
import threading
import time
from http import HTTPStatus
from itertools import islice

from sfilter.files.history import history_lines
from sfilter.server.web.reply import Reply, json_reply
from sfilter.server.web.source import SessionSource
from sfilter.sessions.allowance import SpareTime
from sfilter_api.errors import InvalidInputError, NotFoundError

ROWS_A_PART = 2000
BUSY_SHARE = 0.1
_WAIT_SECONDS = 1.0


class Downloads:
    """One part at a time, for all callers together."""

    def __init__(self, sessions: SessionSource) -> None:
        self._sessions = sessions
        self._lock = threading.Lock()
        self._spare = SpareTime(BUSY_SHARE, sessions.is_busy)

    def part(self, name: str, cursor: str) -> Reply:
        """The part at `cursor`, or the first, and the `next` cursor. Status 202 says ask again."""
        if self._lock.acquire(timeout=_WAIT_SECONDS):
            try:
                time.sleep(min(self._spare.delay(), _WAIT_SECONDS))
                if not self._spare.delay():
                    with self._spare.charging():
                        return self._read(name, cursor)
            finally:
                self._lock.release()
        return json_reply({}, HTTPStatus.ACCEPTED)

    def _read(self, name: str, cursor: str) -> Reply:
        log = self._sessions.log(name)
        uid, start, total = _parsed(cursor) if cursor else (log.uid, 0, log.observations)
        if uid != log.uid or total > log.observations:
            raise NotFoundError(f"session {name!r} was replaced during the download")
        stop = min(start + ROWS_A_PART, total)
        lines = islice(history_lines(log.history(start, stop), log.spec), bool(cursor), None)
        following = f"{uid}.{stop}.{total}" if stop < total else None
        return json_reply({"csv": "".join(f"{line}\n" for line in lines), "next": following})


def _parsed(cursor: str) -> tuple[str, int, int]:
    """The session's uid, the part's first row, and the count of rows when the download began."""
    if not (found := re.fullmatch(r"(\w+)\.([0-9]{1,18})\.([0-9]{1,18})", cursor)):
        raise InvalidInputError("cursor", "is not one that this server gave")
    return found[1], int(found[2]), int(found[3])
