"""What the page needs from the sessions. Several threads of the web server call at once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from sfilter.plots.source import Readers
from sfilter.spec import Spec
from sfilter_api.values import Observation


@dataclass(frozen=True, slots=True)
class SessionRow:
    """What the store says of a session. `updated` is the Unix time of the last change.

    `uid` tells it from an earlier session of its name. `version` is that of its `SessionView`.
    From the Unix time `stops_at`, its run counts as stopped.
    """

    name: str
    uid: str
    version: str
    label: str
    model: str
    observations: int
    updated: float
    subject: str = ""
    stops_at: float = math.inf


@dataclass(frozen=True, slots=True)
class SessionView:
    """A session at one moment, to be read with no lock held.

    `version` differs whenever the posterior does, also after a delete and a create.
    `history(start, stop)` is asked only for observations that `posterior` has seen.
    """

    uid: str
    version: str
    spec: Spec
    posterior: Readers
    history: Callable[[int, int], Sequence[Observation]]
    stops_at: float = math.inf


@dataclass(frozen=True, slots=True)
class SessionLog:
    """A session's rows in the store, which can be read even if its filter cannot be rebuilt."""

    uid: str
    spec: Mapping[str, Any]
    observations: int
    history: Callable[[int, int], Sequence[Observation]]


class SessionSource(Protocol):
    """A name that no session has raises `NotFoundError`."""

    def rows(self) -> Sequence[SessionRow]:
        """Every session. Loads none of them."""

    def view(self, name: str) -> SessionView:
        """The committed state of a session, which then stays in memory."""

    def peek(self, name: str) -> SessionView:
        """The same, without waiting for the session or changing which ones are in memory."""

    def log(self, name: str) -> SessionLog: ...

    def is_busy(self) -> bool:
        """Whether instruments are at work here, with no pause."""
