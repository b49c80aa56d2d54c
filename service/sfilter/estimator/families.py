"""The departures of each of a spec's models, derived when they are first needed."""

from collections.abc import Collection

from sfilter.estimator.planner import Planner, swapped
from sfilter.models.departures.family import Family
from sfilter.models.factory import build_model
from sfilter.models.model import Model


class Families:
    def __init__(self, planner: Planner, wanted: Collection[str]) -> None:
        self._models, self._descriptions = planner.models, planner.descriptions
        self._wanted, self._built = wanted, dict[int, Family]()

    def __getitem__(self, hypothesis: int) -> Family | None:
        """None for a Python function, which has no expression."""
        if hypothesis not in self._built and (model := self._models[hypothesis]).kind != "function":
            own = self._descriptions[hypothesis]
            numeric = {x: own.ranges[x] for x, labels in own.labels.items() if not labels}
            self._built[hypothesis] = Family(model, self._wanted, numeric)
        return self._built.get(hypothesis)

    def swapped(self, hypothesis: int) -> Model | None:
        description = swapped(self._descriptions[hypothesis])
        return build_model(description) if description else None
