"""A whole session, for moving it between servers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sfilter_api.values import Experiment, Observation


@dataclass(frozen=True, slots=True)
class SessionArchive:
    """All that defines a session. `suggested` counts the suggestions ever issued."""

    name: str
    spec: dict[str, Any]
    history: Sequence[Observation] = ()
    outstanding: Sequence[Experiment] = ()
    suggested: int = 0
