"""The departures of each of a spec's models, derived when they are first needed."""

from collections.abc import Collection, Mapping, Sequence

from sfilter.estimator.planner import Planner, swapped
from sfilter.models.departures.family import Family
from sfilter.models.factory import build_model
from sfilter.models.model import Model


class Families:
    def __init__(
        self, planner: Planner, wanted: Collection[str], ranges: Mapping[str, Sequence[float]]
    ) -> None:
        self._models, self._descriptions = planner.models, planner.descriptions
        self._wanted, self._ranges, self._built = wanted, ranges, dict[int, Family]()

    def __getitem__(self, hypothesis: int) -> Family | None:
        """None for a Python function, which has no expression."""
        if hypothesis not in self._built and (model := self._models[hypothesis]).kind != "function":
            self._built[hypothesis] = Family(model, self._wanted, self._ranges)
        return self._built.get(hypothesis)

    def swapped(self, hypothesis: int) -> Model | None:
        description = swapped(self._descriptions[hypothesis])
        return description and build_model(description)
