"""SQLite's shortcut for ordinary steps: one statement, which is its own transaction.

Python's driver lets go of the GIL about four times for each row of each statement. On a busy
server, a commit that has to win it back 25 times holds up every caller. So each step is one wide
row, and the trigger of a temporary view does with it what `appends` would.
"""

from collections.abc import Sequence

from sfilter.storage import rows
from sfilter.storage.appends import SWAP, swapping
from sfilter.storage.base import Append

MOST_STEPS = 32
"""In one statement, within the 999 parameters of an older SQLite."""

# The wide row: the parameters of the swap, a row of observations and one of suggestions.
_NEW = [f"new.c{n}" for n in range(7 + 12 + 8)]
_SWAPPING, _OBSERVATION, _SUGGESTION = _NEW[:7], _NEW[7:19], _NEW[19:]
_NO_OBSERVATION, _NO_SUGGESTION = (0,) * len(_OBSERVATION), (0,) * len(_SUGGESTION)
_SESSION, _NUMBER, _ANSWERED = _OBSERVATION[0], _OBSERVATION[1], _OBSERVATION[6]
_IS_OUTSTANDING = _SUGGESTION[6]

CREATE_VIEW = f"""
CREATE TEMP VIEW IF NOT EXISTS sfilter_steps
    AS SELECT {", ".join(f"NULL AS c{n}" for n in range(len(_NEW)))};
CREATE TEMP TRIGGER IF NOT EXISTS sfilter_step INSTEAD OF INSERT ON sfilter_steps BEGIN
    {SWAP.replace("?", "{}").format(*_SWAPPING)};
    SELECT RAISE(ABORT, 'stale') WHERE changes() = 0;
    INSERT INTO sfilter_observations SELECT {", ".join(_OBSERVATION)} WHERE {_NUMBER};
    INSERT INTO sfilter_suggestions SELECT {", ".join(_SUGGESTION)} WHERE {_IS_OUTSTANDING};
    UPDATE sfilter_suggestions SET outstanding = FALSE
        WHERE {_ANSWERED} AND session = {_SESSION} AND experiment = {_ANSWERED};
END
"""
_MARKS = f"({', '.join('?' * len(_NEW))})"
_INSERTS = [
    f"INSERT INTO sfilter_steps VALUES {', '.join([_MARKS] * n)}" for n in range(MOST_STEPS + 1)
]


def insertion(appends: Sequence[Append]) -> tuple[str, list[object]] | None:
    """The statement and its parameters, if each has at most a row and a suggestion."""
    if len(appends) > MOST_STEPS:
        return None
    values: list[object] = []
    for append in appends:
        before, (observed, suggested, withdrawn), after = append
        if len(observed) > 1 or len(suggested) > 1 or withdrawn:
            return None
        values += swapping(append)
        values += (
            rows.from_observation(before, after.observations, observed[0])
            if observed
            else _NO_OBSERVATION
        )
        values += rows.from_suggestion(before.id, suggested[0]) if suggested else _NO_SUGGESTION
    return _INSERTS[len(appends)], values
