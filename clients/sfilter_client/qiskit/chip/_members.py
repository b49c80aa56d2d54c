"""A chip's sessions by qubit, whether they are a server's group or estimators in this process."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from sfilter_api.errors import ConflictError, InvalidInputError, NotFoundError
from sfilter_api.values import Experiment, Observation, Progress
from sfilter_client._client import Client
from sfilter_client._group import Group
from sfilter_client.qiskit._task import SessionLike


class Member(SessionLike, Protocol):
    def history(self, start: int, stop: int, /) -> list[Observation]: ...
    def withdraw(self, experiment_id: int, /) -> None: ...


class Members:
    """Sessions that are called one by one."""

    def __init__(self, sessions: Mapping[int, Member]) -> None:
        self.sessions = sessions

    def suggest(self, qubits: Sequence[int]) -> dict[int, Experiment]:
        return {qubit: self.sessions[qubit].suggest() for qubit in qubits}

    def observe(
        self, experiments: Mapping[int, Experiment], zeros: Mapping[int, int]
    ) -> dict[int, Progress]:
        """Each experiment holds the time and the shots that really ran."""
        return {
            qubit: self.sessions[qubit].observe_many(
                [Observation(e.t, e.theta, e.shots, zeros[qubit], e.id)]
            )
            for qubit, e in experiments.items()
        }


class _Grouped(Members):
    """One round trip and one commit for all qubits."""

    def __init__(self, group: Group, qubits: Sequence[int]) -> None:
        self._group, self._names = group, dict(zip(qubits, group.sessions, strict=True))
        super().__init__({qubit: group.sessions[name] for qubit, name in self._names.items()})

    def suggest(self, qubits: Sequence[int]) -> dict[int, Experiment]:
        suggested = self._group.suggest(only=[self._names[qubit] for qubit in qubits])
        return {qubit: suggested[self._names[qubit]] for qubit in qubits}

    def observe(
        self, experiments: Mapping[int, Experiment], zeros: Mapping[int, int]
    ) -> dict[int, Progress]:
        named = {self._names[qubit]: e for qubit, e in experiments.items()}
        progress = self._group.observe(
            named,
            zeros={self._names[qubit]: count for qubit, count in zeros.items()},
            t={name: e.t for name, e in named.items()},
            shots={name: e.shots for name, e in named.items()},
        )
        return {qubit: progress[self._names[qubit]] for qubit in experiments}


def open_group(client: Client, specs: Mapping[str, dict[str, Any]]) -> Group:
    """The sessions with these names and specs. None is created unless those that exist agree."""
    missing = [name for name in specs if not _exists(client, name)]
    present = [
        client.create_session(name, spec, exist_ok=True)
        for name, spec in specs.items()
        if name not in missing
    ]
    # Jobs are tagged by all of the sessions, so with a new one they would be paid for again.
    if missing and any(each.history(0, 1) or each.outstanding() for each in present):
        raise ConflictError(
            f"session {missing[0]!r} is missing from a run that has begun, and without it the "
            "run's jobs and their cost cannot be found"
        )
    # A seed that the first session draws is the run's, so that it can be repeated.
    shared = {"seed": present[0].spec["seed"]} if present else {}
    for name in missing:
        created = client.create_session(name, specs[name] | shared, exist_ok=True)
        shared = {"seed": created.spec["seed"]}
    return client.group(specs)


def _exists(client: Client, name: str) -> bool:
    try:
        client.session(name)
    except NotFoundError:
        return False
    return True


def members_of(sessions: Group | Mapping[int, Member], qubits: Sequence[int]) -> Members:
    if isinstance(sessions, Group) and len(sessions.sessions) == len(qubits):
        return _Grouped(sessions, qubits)
    if isinstance(sessions, Mapping) and sessions.keys() == set(qubits):
        return Members({qubit: sessions[qubit] for qubit in qubits})
    raise InvalidInputError(
        "sessions",
        f"must be a group, or a mapping by qubit, with one for each of the {len(qubits)} qubits",
    )
