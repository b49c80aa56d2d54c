"""The warning for a loop that begins on a session that has nothing left to measure."""

import time
import warnings
from collections.abc import Sequence

from sfilter_api.sessions import SessionInfo
from sfilter_client._former_specs import is_on_a_budget

# What happened within so many seconds may belong to the present run.
SAME_RUN_SECONDS = 3600.0
_MOST_NAMED = 3
_CARRY_OVER = (
    "To measure afresh, create a session with a new name, such as one with the date; the spec"
    " session.estimate().carry_into(spec) starts it from this answer"
)
_KEEP_TRACKING = "To keep following a drift, leave out [stop], or use suggest and observe"


class FinishedSessionWarning(UserWarning):
    """A run began on a session that had met its stop rule, so the answer is an earlier run's."""


def warn_of_finished(
    finished: Sequence[SessionInfo], *, is_resuming: bool, drifts: bool = False, stacklevel: int
) -> None:
    """`stacklevel` counts from the caller, as if that called `warnings.warn`."""
    # A Qiskit run that raises its budget means to go on.
    finished = [each for each in finished if not is_on_a_budget(each.label)]
    if is_resuming:
        finished = [x for x in finished if time.time() - x.updated.timestamp() > SAME_RUN_SECONDS]
    if not finished:
        return
    names = ", ".join(repr(info.name) for info in finished[:_MOST_NAMED])
    if (more := len(finished) - _MOST_NAMED) > 0:
        names += f" and {more:,} more"
    when = max(info.updated for info in finished).astimezone()
    warnings.warn(
        f"{f'session {names} was' if len(finished) == 1 else f'sessions {names} were'} already"
        f" finished on {when:%Y-%m-%d at %H:%M}, so the estimate is that of the earlier run."
        f" {_KEEP_TRACKING if drifts else _CARRY_OVER}",
        FinishedSessionWarning,
        stacklevel=stacklevel + 1,
    )
