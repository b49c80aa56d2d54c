"""The list of sessions: searched, sorted and cut into pages here, so that it covers them all."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from sfilter.server.web.brief import Brief
from sfilter.server.web.documents import HEADLINES, ending
from sfilter.server.web.reply import Reply, json_reply
from sfilter.server.web.source import SessionRow, SessionSource
from sfilter.server.web.survey import Survey
from sfilter.sessions.table import naturally
from sfilter_api.errors import InvalidInputError, unknown_name

Item = TypeVar("Item")

PAGE_SIZE = 50

# Most in need of a look first. Only an answer for the latest row can be "trusted".
_STATES = {
    "warned": "with warnings",
    "doubted": "not yet trusted",
    "failed": "unavailable",
    "unknown": "not yet known",
    "behind": "behind",
    "empty": "without data",
    "clear": "trusted",
}
_WORDS = {"warned": ("warnings", "untrusted"), "doubted": ("untrusted",), "clear": ("trusted",)}
_RANKS = {state: rank for rank, state in enumerate(_STATES)}


class _Line(NamedTuple):
    row: SessionRow
    brief: Brief | None
    state: str

    @property
    def ending(self) -> str:
        is_known = self.brief and self.brief.values and self.brief.version == self.row.version
        stops_at = self.row.stops_at if is_known else math.inf
        return ending(self.brief.stop_reason if self.brief else None, stops_at)

    @property
    def is_done(self) -> bool:
        return bool(self.ending)

    @property
    def is_ambiguous(self) -> bool:
        return bool(self.brief and self.brief.is_ambiguous)


def session_list(
    sessions: SessionSource,
    survey: Survey,
    search: str,
    sort: str,
    page: str,
    previous: Reply | None,
) -> Reply:
    """`sort` names a column, after a minus for the reverse order."""
    # In this order, so that no brief is newer than its row.
    briefs, rows = survey.briefs(), sessions.rows()
    lines = [_line(row, briefs.get(row.uid)) for row in rows]
    found = _sorted(_matching(lines, search), sort or "name")
    shown, number, pages = one_page(found, page)
    survey.want([line.row for line in shown], rows)
    states = Counter(line.state for line in lines)
    return json_reply(
        {
            "sessions": list(map(_entry, shown)),
            "total": len(lines),
            "found": len(found),
            "page": number,
            "pages": pages,
            "tally": [(x, f"{states[x]:,} {words}") for x, words in _STATES.items() if states[x]],
            "ambiguous": sum(line.is_ambiguous for line in lines),
            "done": sum(line.is_done for line in lines),
        }
    )


def one_page(lines: list[Item], page: str) -> tuple[list[Item], int, int]:
    """Its lines, its number from 1, and how many pages there are."""
    if not re.fullmatch(r"([1-9][0-9]{0,8})?", page):
        raise InvalidInputError("page", "must be a whole number from 1")
    pages = max(1, math.ceil(len(lines) / PAGE_SIZE))
    number = min(int(page or 1), pages)
    return lines[(number - 1) * PAGE_SIZE : number * PAGE_SIZE], number, pages


def _line(row: SessionRow, brief: Brief | None) -> _Line:
    if not row.observations:
        return _Line(row, None, "empty")
    if brief is None:
        return _Line(row, None, "unknown")
    if brief.problem:
        return _Line(row, brief, "failed")
    is_behind = brief.version != row.version
    if is_behind and brief.observations >= row.observations:
        # The store went back to a backup, so this answer is of rows that are gone.
        return _Line(row, None, "unknown")
    state = "behind" if is_behind else "clear" if brief.trusted else "doubted"
    return _Line(row, brief, "warned" if brief.warnings else state)


def _matching(lines: list[_Line], search: str) -> list[_Line]:
    """`is:` and a state finds just what the tally counts."""
    if not (words := re.sub(r"not\s+(yet\s+)?trust", "untrust", search.casefold()).split()):
        return lines

    def matches(line: _Line) -> bool:
        row, brief = line.row, line.brief or Brief("")
        text = " ".join((row.name, row.label, row.model, row.subject, *brief.warnings)).casefold()
        how = line.ending.partition(":")[0].lower()
        flags = "done" * line.is_done, how, "ambiguous" * line.is_ambiguous
        exact = {f"is:{each}" for each in (line.state, *flags)}
        # By their beginnings, or "trusted" would find the untrusted.
        starts = (*flags, *_WORDS.get(line.state, ()))
        return all(
            word in text or word in exact or any(each.startswith(word) for each in starts)
            for word in words
        )

    return list(filter(matches, lines))


def _first_value(line: _Line) -> tuple[str, float] | None:
    if not (line.brief and line.brief.values) or math.isnan(line.brief.values[0].mean):
        return None
    return line.brief.values[0].name, line.brief.values[0].mean


_KEYS: dict[str, Callable[[_Line], Any]] = {
    "name": lambda line: naturally(line.row.name),
    "answer": _first_value,
    "state": lambda line: (_RANKS[line.state], not line.is_ambiguous, line.is_done),
    "observations": lambda line: line.row.observations,
    "change": lambda line: -line.row.updated,
}


def _sorted(lines: list[_Line], sort: str) -> list[_Line]:
    """Ties go by name, and lines with no key come last in either direction."""
    if (key := _KEYS.get(column := sort.removeprefix("-"))) is None:
        raise InvalidInputError("sort", unknown_name("column", column, _KEYS))
    keyed = [(key(line), line) for line in sorted(lines, key=_KEYS["name"])]
    ranked = [pair for pair in keyed if pair[0] is not None]
    ranked.sort(key=lambda pair: pair[0], reverse=sort != column)
    return [line for _, line in ranked] + [line for value, line in keyed if value is None]


def _entry(line: _Line) -> dict[str, object]:
    row, brief = line.row, line.brief or Brief(line.row.version)
    return {
        "name": row.name,
        "label": row.label,
        "subject": row.subject,
        "model": row.model,
        "observations": f"{row.observations:,}",
        # Counted here, because the watcher's clock may be wrong.
        "idle": max(0, int(time.time() - row.updated)),
        "state": line.state,
        "problem": brief.problem,
        "behind": row.observations - brief.observations if brief.values else 0,
        "values": [(value.name, value.text) for value in brief.values],
        "note": brief.note,
        "ambiguous": brief.is_ambiguous,
        "warnings": [(code, HEADLINES[code]) for code in brief.warnings],
        "done": line.ending,
    }
