"""The script on a simulated transmon, with each result set beside the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sfilter.cli.tune_up.pulses import Program
from sfilter.cli.tune_up.script import GOALS, Lab
from sfilter.cli.tune_up.transmon import Transmon
from sfilter_client import Client, Experiment


@dataclass(frozen=True)
class Result:
    """`shots` are those of its whole step. It is `trusted` if the script acted on it."""

    step: str
    name: str
    value: float
    std: float
    unit: str
    truth: float
    tolerance: float
    shots: int
    trusted: bool

    @property
    def miss(self) -> float:
        """In tolerances."""
        return abs(self.value - self.truth) / self.tolerance


class Rehearsal(Lab):
    """`on_step` is told how many steps have ended."""

    def __init__(
        self, client: Client, name: str, seed: int, on_step: Callable[[int], None] = lambda _: None
    ) -> None:
        self.transmon, self.results, self._on_step = Transmon(seed), list[Result](), on_step
        # A lab's server may have a real q0, whose calibrations these must never replace.
        super().__init__(self.transmon, client, f"simulated-{seed}", name, seed)

    def measure(
        self,
        step: str,
        spec: dict[str, Any],
        program: Callable[[Experiment], Program],
        *own: str,
        **formulas: str,
    ) -> dict[str, float]:
        found = None
        try:
            return (found := super().measure(step, spec, program, *own, **formulas))
        finally:
            if step in self.estimates:
                self.results += [self._result(step, x, bool(found)) for x in (*own, *formulas)]
                self._on_step(len(self.estimates))

    def _result(self, step: str, name: str, trusted: bool) -> Result:
        estimate, truth, goal = self.estimates[step], self.transmon.truth(name), GOALS[name]
        value, std = estimate.answers[0].mean[name], estimate.answers[0].std[name]
        tolerance = goal.tolerance * (truth if goal.is_relative else 1)
        return Result(step, name, value, std, goal.unit, truth, tolerance, estimate.shots, trusted)
