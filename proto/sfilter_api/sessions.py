"""How sessions are named and listed."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sfilter_api.errors import InvalidInputError, LimitError, SfilterError
from sfilter_api.limits import MAX_GROUP

SESSION_METADATA_KEY = "sfilter-session"
# A client sends this to say which protocol it knows.
PROTOCOL_METADATA_KEY = "sfilter-protocol"
PROTOCOL = 3
# The first with named settings, photons and analog values.
ROWS_PROTOCOL = 2
# The first with IQ points, counts by label, and settings that are text.
IQ_PROTOCOL = 3
VERDICT_PROTOCOL = 3
CALIBRATIONS_PROTOCOL = 3

# A refusal in exactly these words tells a client to wait beyond its timeout.
COMPILING = "the server is starting, and compiling its kernels"
# One in these words, to a repeat, leaves the earlier tries in doubt.
NO_MEMORY = (
    "the server ran out of memory; use smaller groups or fewer particles, or give it more memory"
    " or a lower --memory-mb"
)

# Safe in gRPC metadata, URLs, metric labels and file names.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")


@dataclass(frozen=True, slots=True)
class SessionInfo:
    """A line of the list. `updated` is the time of the last observation, or else `created`."""

    name: str
    uid: str
    label: str
    models: tuple[str, ...]
    observations: int
    created: datetime
    updated: datetime


def protocol_of_rows(spec: Mapping[str, Any]) -> tuple[int, str]:
    """The first protocol that can express the rows of this spec, and what calls for that one."""
    outcome, settings = spec.get("outcome", "binomial"), spec.get("settings") or {}
    if outcome in ("iq", "counts"):
        return IQ_PROTOCOL, f"{outcome} rows"
    if labelled := [name for name, setting in settings.items() if setting.get("labels")]:
        return IQ_PROTOCOL, f"labels for {', '.join(labelled)}"
    if named := [name for name in settings if name != "theta"]:
        return ROWS_PROTOCOL, f"the settings {', '.join(named)}"
    return 1 if outcome == "binomial" else ROWS_PROTOCOL, f"{outcome} rows"


def check_session_name(name: object) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InvalidInputError(
            "session",
            "a name is 1 to 128 letters, digits, dots, dashes and underscores, and starts with a"
            f" letter or digit (got {name!r:.40})",
        )
    return name


def check_group(names: Sequence[str]) -> None:
    if len(names) > MAX_GROUP:
        raise LimitError(f"a group holds at most {MAX_GROUP} sessions, not {len(names)}")
    if len(set(map(check_session_name, names))) < len(names):
        ((name, _),) = Counter(names).most_common(1)
        raise InvalidInputError("sessions", f"{name!r} is given more than once")


def blaming(name: str, error: SfilterError) -> SfilterError:
    """The same refusal, naming the session of a group that caused it."""
    if isinstance(error, InvalidInputError):
        return error.within(f"sessions[{name!r}]")
    return error if repr(name) in str(error) else type(error)(f"sessions[{name!r}]: {error}")
