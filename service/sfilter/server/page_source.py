"""The sessions as the live page reads them."""

import math
from copy import copy
from functools import partial

from sfilter.server.web.source import SessionLog, SessionRow, SessionView
from sfilter.sessions import Sessions, Target, View, describe
from sfilter.sessions.view import uid_of
from sfilter.storage import SessionRecord
from sfilter_api.errors import InvalidInputError, NotFoundError
from sfilter_api.sessions import check_session_name

# Longer than the steps of a fast loop, and shorter than a job on a whole chip.
QUIET_SECONDS = 0.25
# A run has stopped after so long without a row: the second, if a job may still be in a queue.
STOPPED_SECONDS, ABANDONED_SECONDS = 10.0, 3600.0


class PageSource:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        self._rows: dict[str, tuple[int, SessionRow]] = {}

    def rows(self) -> list[SessionRow]:
        """Only records that have changed are read again, since parsing specs is the main cost."""
        store, known = self._sessions.store, self._rows
        revisions = store.revisions()
        rows = {x: known[x] for x in revisions if x in known and known[x][0] == revisions[x]}
        changed = [name for name in revisions if name not in rows]
        records = store.find_many(changed)
        awaited = store.awaited() if records else set()
        for record in records:
            rows[record.name] = record.revision, _row(record, record.id in awaited)
        self._rows = rows
        return [row for _, row in rows.values()]

    def view(self, name: str) -> SessionView:
        return _shown(self._sessions.view(_target(name)))

    def peek(self, name: str) -> SessionView:
        view = self._sessions.peek(name)
        # A posterior keeps what it works out, which would swell every session in memory.
        return _shown(view._replace(posterior=copy(view.posterior)))

    def log(self, name: str) -> SessionLog:
        record = self._sessions.find(_target(name))
        history = partial(self._sessions.store.history, record)
        return SessionLog(uid_of(record), record.spec, record.observations, history)

    def is_busy(self) -> bool:
        return self._sessions.is_busy(QUIET_SECONDS)


def _target(name: str) -> Target:
    try:
        return Target(check_session_name(name))
    except InvalidInputError:
        raise NotFoundError(f"there is no session named {name!r:.140}") from None


def _version(record: SessionRecord) -> str:
    return f"{record.id}-{record.observations}-{record.last_observed}"


def _stops_at(record: SessionRecord, is_awaited: bool) -> float:
    """No client says that its run has ended. A tracked or a recorded session is no such run."""
    if record.is_endless or not record.suggested or record.last_observed is None:
        return math.inf
    return record.last_observed.timestamp() + (ABANDONED_SECONDS if is_awaited else STOPPED_SECONDS)


def _shown(view: View) -> SessionView:
    uid, version = uid_of(view.record), _version(view.record)
    stops_at = _stops_at(view.record, bool(view.outstanding))
    return SessionView(uid, version, view.spec, view.posterior, view.history, stops_at)


def _row(record: SessionRecord, is_awaited: bool) -> SessionRow:
    info = describe(record)
    return SessionRow(
        name=info.name,
        uid=info.uid,
        version=_version(record),
        label=info.label,
        model=", ".join(info.models),
        observations=info.observations,
        updated=info.updated.timestamp(),
        subject=record.spec.get("subject", ""),
        stops_at=_stops_at(record, is_awaited),
    )
