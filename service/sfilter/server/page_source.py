"""The sessions as the live page reads them."""

from sfilter.server.web.source import SessionRow, SessionView
from sfilter.sessions import Sessions, Target, describe
from sfilter_api.errors import InvalidInputError, NotFoundError
from sfilter_api.sessions import check_session_name


class PageSource:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions

    def rows(self, after: str, limit: int) -> list[SessionRow]:
        return [
            SessionRow(
                info.name,
                info.label,
                ", ".join(info.models),
                info.observations,
                info.updated.timestamp(),
            )
            for info in map(describe, self._sessions.store.page(after=after, limit=limit))
        ]

    def view(self, name: str) -> SessionView:
        try:
            check_session_name(name)
        except InvalidInputError:
            raise NotFoundError(f"there is no session named {name!r:.140}") from None
        view = self._sessions.view(Target(name))
        version = f"{view.record.id}-{view.record.observations}-{view.record.last_observed}"
        return SessionView(version, view.spec, view.posterior, view.history)
