"""The table of calibrations: which result stands for each goal, and what to make of it."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from sfilter.sessions.results import Entry, Result
from sfilter_api.calibrations import Calibration, CalibrationStatus

_NO_VALUE = math.nan, math.nan


class Known(NamedTuple):
    """A session and its last result, which lacks some of its rows unless it `is_current`."""

    entry: Entry
    result: Result | None
    is_current: bool


def table(sessions: Iterable[Known], now: float) -> Iterator[Calibration]:
    """The latest always stands, or a qubit that died today would show yesterday's good value."""
    by_goal = _by_goal(sessions)
    for subject, name in sorted(by_goal, key=lambda goal: (naturally(goal[0]), naturally(goal[1]))):
        history = _history(by_goal[subject, name], name, now)
        line = next(history)
        if line.status not in (CalibrationStatus.GOOD, CalibrationStatus.OVERDUE):
            line = replace(line, last_trusted=next((x for x in history if x.trusted), None))
        yield line


def due_times(sessions: Iterable[Known]) -> dict[str, float]:
    """Unix times by session, but for those whose goals later sessions have taken over."""
    times = {}
    for (subject, _), tracked in _by_goal(x for x in sessions if x.entry.has_tolerance).items():
        for entry, result, _ in tracked[:1] if subject else tracked:
            if result and result.due is not None:
                # Rows that it has not seen yet are taken to last as long as those that it has.
                times[entry.name] = entry.latest.measured + (result.due - result.latest.clock)
    return times


def _by_goal(sessions: Iterable[Known]) -> Mapping[tuple[str, str], Sequence[Known]]:
    """The latest first."""

    def age(known: Known) -> tuple[float, float, str]:
        return -known.entry.latest.measured, -known.entry.latest.arrived, known.entry.name

    grouped = defaultdict(list)
    for known in sorted(sessions, key=age):
        for name in known.entry.units:
            grouped[known.entry.subject, name].append(known)
    return grouped


def _history(sessions: Sequence[Known], name: str, now: float) -> Iterator[Calibration]:
    latest = sessions[0].entry
    for entry, result, is_current in sessions:
        # Another model may mean another quantity by this name, and MHz is no stand-in for GHz.
        if (entry.experiment, entry.units[name]) != (latest.experiment, latest.units[name]):
            continue
        if not is_current:
            yield _line(entry, name, Result(entry.latest), CalibrationStatus.PENDING)
        if result and (is_current or result.latest.number < entry.latest.number):
            yield _line(entry, name, result, _status(result, name, now))


def _status(result: Result, name: str, now: float) -> CalibrationStatus:
    if result.values is None:
        return CalibrationStatus.UNREADABLE
    if not (result.trusted and all(map(math.isfinite, result.values.get(name, _NO_VALUE)))):
        return CalibrationStatus.UNTRUSTED
    if result.due is not None and result.latest.unix_time(result.due) <= now:
        return CalibrationStatus.OVERDUE
    return CalibrationStatus.UNFINISHED if result.is_unfinished else CalibrationStatus.GOOD


def _line(entry: Entry, name: str, result: Result, status: CalibrationStatus) -> Calibration:
    value, std = (result.values or {}).get(name, _NO_VALUE)
    return Calibration(
        subject=entry.subject,
        name=name,
        value=value,
        std=std,
        unit=entry.units[name],
        clock=result.latest.clock,
        trusted=result.trusted and status is not CalibrationStatus.UNTRUSTED,
        session=entry.name,
        due=result.due,
        status=status,
        measured=datetime.fromtimestamp(result.latest.measured, UTC),
        warnings=result.warnings,
    )


@lru_cache(maxsize=8192)
def naturally(name: str) -> str:
    """A key by which q2 comes before q10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name.casefold()) + f" {name}"
