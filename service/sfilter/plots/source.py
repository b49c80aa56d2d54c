"""What a picture is drawn from."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from sfilter.spec import Spec
from sfilter_api.regions import Region
from sfilter_api.values import (
    Estimate,
    Floats,
    Observation,
    Prediction,
    TracePoint,
    TrackPoint,
    TreeNode,
)


class Readers(Protocol):
    """The readers that a posterior, an estimator and a client's session have in common."""

    def estimate(self) -> Estimate: ...

    def tree(self) -> TreeNode: ...

    def trace(self) -> Sequence[TracePoint]: ...

    def track(self) -> Sequence[TrackPoint]: ...

    def region(
        self, level: float, *, model: str | None, parameters: tuple[str, ...] | None
    ) -> Region: ...

    def particles(self, model: str | None) -> tuple[Floats, Floats]: ...

    def parameters(self, model: str | None) -> tuple[str, ...]: ...

    def predict(
        self, t: Floats, theta: Floats, *, settings: Mapping[str, Any] | None = None
    ) -> Prediction: ...


class PlotSource(Readers, Protocol):
    """An `Estimator`, or a `Session` of the client."""

    @property
    def spec(self) -> Spec | Mapping[str, Any]: ...

    def history(self, start: int, stop: int | None) -> Sequence[Observation]: ...
