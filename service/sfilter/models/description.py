"""What a model is built from, and which of those parts go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sfilter.models.builtin import BUILT_IN, ThetaRole
from sfilter.models.drift import Motion
from sfilter.models.formula import RESERVED_NAMES
from sfilter.models.prior import Distribution
from sfilter.models.scale import Scale
from sfilter.models.signal import SignalFunction
from sfilter.outcomes.law import Law
from sfilter_api.errors import InvalidInputError, unknown_name


@dataclass(frozen=True, slots=True)
class ModelDescription:
    """`kind` is a built-in model, `function`, or `formula` with `p0`, `signal` or `probabilities`.

    Each named setting has a typical value in `settings`, its `labels`, and in `ranges` its values
    or its ends. Parameters whose prior is `ANY` get theirs from the `scale`, once there is one.
    """

    name: str
    kind: str
    prior: Mapping[str, Distribution | float]
    law: Law
    noise: Mapping[str, Distribution | float]
    drift: Mapping[str, Motion]
    settings: Mapping[str, float]
    labels: Mapping[str, Sequence[str]]
    ranges: Mapping[str, Sequence[float]]
    scale: Scale | None
    p0: str | None
    signal: str | None
    probabilities: Mapping[str, str]
    define: Mapping[str, str]
    function: SignalFunction | None
    periodic: tuple[str, ...]
    printed_hedge: bool
    frequencies: tuple[str, ...]
    radians_per_unit: float | None
    theta: ThetaRole | None
    symmetry: bool
    derived: Mapping[str, str]
    is_swapped: bool = False

    @property
    def formulas(self) -> list[str]:
        """The keys that hold one."""
        return [x for x in ("p0", "signal", "probabilities") if getattr(self, x) not in (None, {})]


def check_options(description: ModelDescription) -> None:
    kind, kinds = description.kind, (*BUILT_IN, "formula", "function")
    if kind not in kinds:
        raise InvalidInputError("model", unknown_name("model", kind, kinds[:-1]))
    if kind == "function" and description.function is None:
        raise InvalidInputError("model", "a function works only as Estimator(spec, likelihood=…)")
    _check_formulas(description)
    if kind != "phase" and description.printed_hedge:
        raise InvalidInputError("printed_hedge", f'needs model = "phase", not {kind}')
    for name in description.prior:
        if not name.isidentifier() or name in RESERVED_NAMES:
            raise InvalidInputError(
                "prior",
                f"{name!r} cannot name a parameter: use letters, digits and _, and avoid t, theta,"
                " pi and the functions",
            )
        if name in description.settings:
            raise InvalidInputError(f"prior.{name}", "is the name of a setting too; rename one")
        if isinstance(description.noise.get(name), Distribution):
            why = "from rows that have no error" if description.scale else "in [noise]"
            raise InvalidInputError(f"prior.{name}", f"is learned {why}; rename this {name}")


def _check_formulas(description: ModelDescription) -> None:
    kind, law, given = description.kind, description.law, description.formulas
    usual = "probabilities" if law.constraints else "signal" if law.levels else "p0"
    # A function has its labels from [probabilities], whose formulas it replaces.
    if kind != "formula" and given and (kind, given) != ("function", ["probabilities"]):
        raise InvalidInputError(given[0], f'needs model = "formula", not {kind}')
    if len(given) > 1:
        raise InvalidInputError(given[1], f"cannot be given together with {given[0]}")
    if given == ["probabilities"] and not law.constraints:
        raise InvalidInputError("probabilities", 'needs outcome = "counts"')
    if law.constraints and not description.probabilities:
        raise InvalidInputError(
            usual, 'is required by outcome = "counts": a formula for each label'
        )
    if kind == "formula" and not any(getattr(description, x) for x in given):
        raise InvalidInputError(usual, "is required by formula")
    if given == ["signal"] and not law.levels:
        reason = 'needs outcome = "photons", "analog" or "iq"; for zeros and ones, write p0'
        raise InvalidInputError("signal", reason)
