"""The JSON that the page shows. It is private to the page, which ships with it."""

from dataclasses import asdict

from sfilter.server.web.reply import Reply, json_reply
from sfilter.server.web.source import SessionSource

PAGE_SIZE = 50


def session_list(sessions: SessionSource, after: str, previous: Reply | None) -> Reply:
    rows = sessions.rows(after, PAGE_SIZE + 1)
    shown = [asdict(row) for row in rows[:PAGE_SIZE]]
    return json_reply({"sessions": shown, "more": len(rows) > PAGE_SIZE})


def session(sessions: SessionSource, name: str, previous: Reply | None) -> Reply:
    view = sessions.view(name)
    return json_reply({"name": name, "observations": view.posterior.estimate().observations})
