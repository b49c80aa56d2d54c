"""What the page needs from the sessions. One thread of the web server makes every call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from sfilter.plots.source import Readers
from sfilter.spec import Spec
from sfilter_api.values import Observation


@dataclass(frozen=True, slots=True)
class SessionRow:
    """A line of the list. `updated` is the Unix time of the last change, if known."""

    name: str
    label: str
    model: str
    observations: int
    updated: float | None = None


@dataclass(frozen=True, slots=True)
class SessionView:
    """A session at one moment, to be read with no lock held.

    `version` differs whenever the posterior does, also after a delete and a create.
    `history(start, stop)` is asked only for observations that `posterior` has seen.
    """

    version: str
    spec: Spec
    posterior: Readers
    history: Callable[[int, int], Sequence[Observation]]


class SessionSource(Protocol):
    def rows(self, after: str, limit: int) -> Sequence[SessionRow]:
        """At most `limit` sessions whose names follow `after`, by name. Loads none of them."""

    def view(self, name: str) -> SessionView:
        """The committed state of a session, cheap when it is in memory. Raises `NotFoundError`."""
