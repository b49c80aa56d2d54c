"""The sessions as the live page reads them."""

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
        for record in store.find_many(changed):
            rows[record.name] = record.revision, _row(record)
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


def _shown(view: View) -> SessionView:
    uid, version = uid_of(view.record), _version(view.record)
    return SessionView(uid, version, view.spec, view.posterior, view.history)


def _row(record: SessionRecord) -> SessionRow:
    info = describe(record)
    model, updated = ", ".join(info.models), info.updated.timestamp()
    return SessionRow(
        info.name, info.uid, _version(record), info.label, model, info.observations, updated
    )
