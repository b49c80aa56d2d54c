"""A chip's sessions by qubit, whether they are a server's group or estimators in this process."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Experiment, Observation, Progress
from sfilter_client._group import Group
from sfilter_client.qiskit._schedule import SessionLike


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


def members_of(sessions: Group | Mapping[int, Member], qubits: Sequence[int]) -> Members:
    if isinstance(sessions, Group) and len(sessions.sessions) == len(qubits):
        return _Grouped(sessions, qubits)
    if isinstance(sessions, Mapping) and sessions.keys() == set(qubits):
        return Members({qubit: sessions[qubit] for qubit in qubits})
    raise InvalidInputError(
        "sessions",
        f"must be a group, or a mapping by qubit, with one for each of the {len(qubits)} qubits",
    )
