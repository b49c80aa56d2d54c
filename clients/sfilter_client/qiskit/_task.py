"""What the loop needs from a run's sessions, whether there is one or a chip has many."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, Protocol

import numpy as np
from qiskit.primitives import SamplerPub

from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_api.values import Estimate, Experiment, Observation, Progress, StopReason
from sfilter_client._former_specs import budget_of, with_budget
from sfilter_client.qiskit.backends._runner import Counts, Step

_FINGERPRINT = re.compile(r" #[0-9a-f]{12}$")


class SessionLike(Protocol):
    """A session on a server, or an `Estimator` in this process."""

    @property
    def spec(self) -> Any: ...
    def suggest(self) -> Experiment: ...
    def observe_many(self, observations: Sequence[Observation], /) -> Progress: ...
    def outstanding(self) -> list[Experiment]: ...
    def estimate(self) -> Estimate: ...


class Task(ABC, Generic[Step]):
    """One run's sessions and circuits.

    `identity` tags its jobs, and is None if it cannot resume. A new circuit has so many `shots`,
    and `recorded_shots` are those of earlier runs. `place` says where it runs.
    """

    identity: str | None
    seed: int
    shots: int
    recorded_shots: int
    place: str
    cautions: Sequence[str]

    @abstractmethod
    def progress(self) -> Progress:
        """As of the latest `record`. It asks the sessions nothing."""

    @abstractmethod
    def outstanding(self) -> list[Step]: ...

    @abstractmethod
    def suggest(self) -> Step: ...

    @abstractmethod
    def pub(self, step: Step, rng: np.random.Generator) -> SamplerPub: ...

    @abstractmethod
    def record(self, batch: Sequence[Step], counts: Sequence[Counts]) -> Progress: ...

    def can_follow(self, step: Step) -> bool:
        """Whether a new suggestion may be drawn while this one is outstanding."""
        return True

    def withdraw_impossible(self) -> None:
        """Drop the suggestions that no earlier job has answered and that can no longer run."""


def session_label(title: str, backend: str, identity: str) -> str:
    """It ends in a fingerprint of `identity`, by which `checked_spec` knows another run's."""
    digest = hashlib.sha256(f"{identity} on {backend}".encode()).hexdigest()
    return f"{title} on {backend[:200]} #{digest[:12]}"


def own_stop(spec: Mapping[str, Any], reason: StopReason | None) -> StopReason | None:
    """None for a limit that only records the first run's budget, which a later one may raise."""
    return None if reason is StopReason.OBSERVATIONS and budget_of(spec) else reason


def checked_spec(session: SessionLike, label: str, subject: str) -> Mapping[str, Any]:
    """The session's spec, unless it is another run's or asks for what circuits cannot give."""
    spec: Mapping[str, Any]
    spec = session.spec if isinstance(session.spec, Mapping) else session.spec.to_dict()
    if _FINGERPRINT.search(found := with_budget(spec, None).get("label", "")) and found != label:
        raise ConflictError(
            f"the session holds counts of another {subject} or backend ({found}); start a new one"
        )
    if "outcome" in spec:
        raise InvalidInputError("outcome", f"circuits give counts, not {spec['outcome']} rows")
    # Left out of a row, a setting would be recorded as if it had run as suggested.
    for name in spec.get("settings", ()):
        if name != "theta":
            raise InvalidInputError(f"settings.{name}", "circuits can set only t and theta")
    return spec
