"""What has been suggested and observed, so that every observation counts exactly once."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from sfilter.estimator.row_format import MAX_ID, RowFormat
from sfilter_api import scalars
from sfilter_api.errors import ConflictError, InvalidInputError, LimitError, NotFoundError
from sfilter_api.limits import MAX_OBSERVATIONS, MAX_OUTSTANDING
from sfilter_api.readings import Reading, each_reading
from sfilter_api.values import Experiment, Observation

_MEASURED = ("zeros", "photons", "value", "error", "counts", "shots", "t", "theta", "settings")

FindRows = Callable[[set[int | str]], Iterable[Observation]]
"""The logged rows that have any of these experiment ids or keys."""


class Ledger:
    def __init__(self, form: RowFormat, start: int = 0) -> None:
        self._form = form
        self._most_rows = math.inf if form.is_tracking else MAX_OBSERVATIONS
        # The log from row `start` on, as one value, since other threads read it.
        self._held: tuple[int, list[Observation]] = start, []
        self.outstanding: dict[int, Experiment] = {}
        self.suggested = 0
        self._recorded: dict[int | str, Observation] = {}

    @classmethod
    def restored(
        cls,
        form: RowFormat,
        history: Iterable[Observation],
        outstanding: Iterable[Experiment],
        suggested: int,
        start: int = 0,
    ) -> "Ledger":
        """A ledger from records that may come from anyone's file, so each is checked."""
        ledger, checked = cls(form, start), list(each_reading("history", history, form.checked))
        for index, observation in enumerate(_closed(checked)):
            # Earlier releases went by the id alone where a row had one, so its key may recur.
            identity = observation.experiment_id or observation.key
            earlier = ledger._recorded.get(identity)
            if earlier and earlier.experiment_id == observation.experiment_id:
                raise InvalidInputError(f"history[{index}]", f"repeats the id or key {identity!r}")
            ledger.record([observation])
        for index, experiment in enumerate(outstanding):
            try:
                each = form.checked_experiment(experiment)
                if each.id in ledger._recorded or each.id in ledger.outstanding:
                    raise InvalidInputError("id", f"{each.id} is already in use")
            except InvalidInputError as error:
                raise error.within(f"outstanding[{index}]") from None
            ledger.outstanding[each.id] = each
        if len(ledger.history) > ledger._most_rows or len(ledger.outstanding) > MAX_OUTSTANDING:
            raise LimitError(
                f"a session holds at most {MAX_OBSERVATIONS} observations and {MAX_OUTSTANDING}"
                " outstanding suggestions"
            )
        used = [*ledger.outstanding, *(each.experiment_id for each in ledger.history)]
        ledger.suggested = max([scalars.bounded("suggested", suggested, 0, MAX_ID), *used])
        return ledger

    @property
    def start(self) -> int:
        return self._held[0]

    @property
    def history(self) -> list[Observation]:
        return self._held[1]

    def rows(self, start: int, stop: int | None) -> list[Observation]:
        first, held = self._held
        start, stop, _ = slice(start, stop).indices(first + len(held))
        if start < min(first, stop):
            raise NotFoundError(f"start: the rows before {first} have been forgotten")
        return held[start - first : stop - first] if start < stop else []

    def forget(self, keep: int) -> None:
        first, held = self._held
        if (count := len(held) - keep) > 0:
            self._held = first + count, held[count:]
            self._unindex(held[:count])
            if count > keep:  # A dict keeps its size until it is copied.
                self._recorded = dict(self._recorded)

    @contextmanager
    def recalling(self, readings: Iterable[Reading], find: FindRows) -> Iterator[None]:
        given = (x for each in readings for x in _identities(each)) if self.start else ()
        unknown = {x for x in given if x not in self.outstanding and x not in self._recorded}
        found: dict[int | str, Observation] = {}
        for row in find(unknown) if unknown else ():
            _index(found, row)
        recalled = unknown & found.keys()
        self._recorded.update({identity: found[identity] for identity in recalled})
        try:
            yield
        finally:
            for identity in recalled:
                del self._recorded[identity]

    def bookmark(self) -> Callable[[], None]:
        length, outstanding, suggested = len(self.history), self.outstanding.copy(), self.suggested

        def rewind() -> None:
            self._unindex(self.history[length:])
            del self.history[length:]
            self.outstanding, self.suggested = outstanding, suggested

        return rewind

    def check_room(self) -> None:
        if len(self.outstanding) >= MAX_OUTSTANDING:
            raise LimitError(
                f"{MAX_OUTSTANDING} suggestions are outstanding; answer or withdraw some first"
            )

    def issue(self, settings: Sequence[float], shots: int) -> Experiment:
        self.suggested += 1
        experiment = self._form.experiment(self.suggested, settings, shots)
        self.outstanding[experiment.id] = experiment
        return experiment

    def withdraw(self, experiment_id: int) -> None:
        if self.outstanding.pop(experiment_id, None) is None:
            raise NotFoundError(f"experiment_id: {experiment_id} is not outstanding")

    def completed(self, reading: Reading, arrival: float | None) -> Observation:
        """A checked row, with the settings of its suggestion wherever it names no others."""
        if number := scalars.bounded("experiment_id", reading.experiment_id, 0, MAX_ID):
            asked = self._settings_of(number)
            # An answer to the suggestion itself, and not to its id, comes filled in.
            if reading.settings is not asked.settings or reading.lacks_settings:
                reading = reading.filled(asked, number)
        return self._form.checked(reading, arrival)

    def _settings_of(self, experiment_id: int) -> Experiment | Observation:
        """A suggestion, or its observation once it has been answered."""
        found = self.outstanding.get(experiment_id) or self._recorded.get(experiment_id)
        if found is None:
            raise NotFoundError(
                f"experiment_id: {experiment_id} was never suggested, or has been withdrawn"
            )
        return found

    def unseen(self, observations: Sequence[Observation]) -> list[Observation]:
        """Those of these completed observations that are new. Changes nothing."""
        fresh: list[Observation] = []
        in_batch: dict[int | str, Observation] = {}
        for observation in observations:
            identity, earlier = self._earlier(observation, in_batch)
            if earlier is None:
                _index(in_batch, observation)
                fresh.append(observation)
            elif _values(earlier) != _values(observation):
                field = "key" if isinstance(identity, str) else "experiment_id"
                raise ConflictError(
                    f"{field}: {identity!r} was already observed with {_values(earlier)},"
                    f" not {_values(observation)}"
                )
            elif not observation.with_next:
                _closed(fresh)
        if len(self.history) + len(fresh) > self._most_rows:
            raise LimitError(f"a session holds at most {self._most_rows} observations")
        return _closed(fresh)

    def _earlier(
        self, row: Observation, in_batch: dict[int | str, Observation]
    ) -> tuple[int | str, Observation] | tuple[None, None]:
        """The identity that it shares with an earlier row, and that row."""
        for identity in _identities(row):
            if earlier := self._recorded.get(identity) or in_batch.get(identity):
                return identity, earlier
        return None, None

    def record(self, observations: Iterable[Observation]) -> None:
        for observation in observations:
            self.history.append(observation)
            self.outstanding.pop(observation.experiment_id, None)
            _index(self._recorded, observation)

    def _unindex(self, rows: Iterable[Observation]) -> None:
        for row in rows:
            for identity in _identities(row):
                if self._recorded.get(identity) is row:
                    del self._recorded[identity]


def _identities(row: Observation | Reading) -> Iterator[int | str]:
    """Its experiment's id and its key. A row that shares either with an earlier one is a repeat."""
    return filter(None, (row.experiment_id, row.key))


def _index(rows: dict[int | str, Observation], row: Observation) -> None:
    """Where an old log has a key twice, it stands for the row with no id, or else the first."""
    if row.experiment_id:
        rows[row.experiment_id] = row
    if row.key and not (row.experiment_id and row.key in rows):
        rows[row.key] = row


def tables(observations: Iterable[Observation]) -> Iterator[list[Observation]]:
    """The observations in the groups that `with_next` makes; most are groups of one."""
    table = []
    for observation in observations:
        table.append(observation)
        if not observation.with_next:
            yield table
            table = []


def _closed(observations: list[Observation]) -> list[Observation]:
    """End the last table, in place. Left open, it would take in the next row at a replay."""
    if observations and observations[-1].with_next:
        observations[-1] = replace(observations[-1], with_next=False)
    return observations


def _values(observation: Observation) -> str:
    """All but the clock, which a repeat that leaves it out would get anew."""
    given = ((name, getattr(observation, name)) for name in _MEASURED)
    return ", ".join(f"{name}={value!r}" for name, value in given if value not in (None, {}))
