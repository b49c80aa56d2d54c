"""A row as its sender gave it, before a session has completed and checked it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import attrgetter
from typing import NamedTuple, TypeVar

from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError, NotFoundError
from sfilter_api.values import Experiment, Observation, Settings

_Result = TypeVar("_Result")


class Reading(NamedTuple):
    """The fields of an `Observation`. Settings that are None are those of the suggestion."""

    zeros: int | None = None
    experiment_id: int = 0
    shots: int | None = None
    t: float | None = None
    theta: float | None = None
    key: str = ""
    with_next: bool = False
    settings: Settings | None = None
    photons: int | None = None
    value: complex | None = None
    error: float | None = None
    clock: float | None = None
    counts: Mapping[str, int] | None = None

    @property
    def lacks_settings(self) -> bool:
        return self.shots is None or self.t is None or self.theta is None

    def answering(self, experiment: Experiment | int | None) -> "Reading":
        """The reading as an answer to a suggestion, to its id, or to none."""
        if experiment is None:
            return self
        if isinstance(experiment, Experiment):
            return self.filled(experiment, experiment_id(experiment))
        return self._replace(experiment_id=experiment_id(experiment))

    def filled(self, asked: Experiment | Observation, number: int) -> "Reading":
        """With the settings that were asked for, wherever the reading names no others."""
        zeros, _, shots, t, theta, key, with_next, settings = self[:8]
        return Reading(
            zeros,
            number,
            # Counts say themselves how many shots they hold.
            asked.shots if shots is None and self.counts is None else shots,
            asked.t if t is None else t,
            asked.theta if theta is None else theta,
            key,
            with_next,
            asked.settings if settings is None else {**asked.settings, **named(settings)},
            *self[8:],
        )


_fields_of = attrgetter(*Reading._fields)


def experiment_id(experiment: Experiment | int) -> int:
    given = experiment.id if isinstance(experiment, Experiment) else experiment
    number = scalars.whole("experiment_id", given)
    if number < 1:
        raise InvalidInputError("experiment_id", f"must be at least 1 (got {number})")
    return number


def named(settings: object) -> Settings:
    """Named settings as plain numbers and labels."""
    return {
        name: value if type(value) is float else _setting(f"settings.{name:.64}", value)
        for name, value in scalars.table("settings", settings).items()
    }


def _setting(field: str, value: object) -> float | str:
    return (
        str(scalars.text(field, value)) if isinstance(value, str) else scalars.number(field, value)
    )


def each_reading(
    field: str, rows: Iterable[object], convert: Callable[[Reading], _Result], start: int = 0
) -> Iterator[_Result]:
    """Convert observations or readings. A refusal names its row, as `field[start + i]`."""
    for index, row in enumerate(rows, start):
        try:
            if not isinstance(row, Observation | Reading):
                raise InvalidInputError("", f"must be an Observation, not {row!r:.40}")
            yield convert(Reading._make(_fields_of(row)))
        except InvalidInputError as error:
            raise error.within(f"{field}[{index}]") from None
        except NotFoundError as error:
            raise NotFoundError(f"{field}[{index}].{error}") from None
