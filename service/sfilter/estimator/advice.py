"""What to change in a spec that does not fit, in terms that this model and law accept."""

from collections.abc import Callable, Mapping, Sequence

from sfilter.inference.checks.misfit import Residuals
from sfilter.inference.checks.trends import Trend
from sfilter.models.builtin import NOISE_PARAMETERS
from sfilter.models.departures import SWAPPED
from sfilter.models.model import Model
from sfilter.outcomes.law import NOISE_SIZES
from sfilter.outcomes.rows import Rows
from sfilter_api.values import WarningCode

Warnings = dict[WarningCode, str]

NO_SIGNAL = (
    "A constant, or a bare background, fits the rows as well as the model does, so the estimate"
    " means nothing. Check that the drive and the readout work, and that the ranges hold the truth."
)
UNKNOWN_SHAPE = (
    "The data follow another shape than the model's, and it has no decay, wave or line to say what"
    " its parameters then mean. Look at the plot, and add what the formula lacks."
)
_USE_ROBUST = "To allow for that, put robust = true on the first line of the spec."


def on_departure(description: str) -> Warnings:
    opening = "The data do not follow the model, so the error bars cannot be trusted"
    return {WarningCode.MODEL_MISFIT: f"{opening}: {description}. {_USE_ROBUST}"}


def on_swap() -> Warnings:
    return on_departure(f"{SWAPPED}, by the readout or by the pulses")


def on_edges(model: Model, edges: Sequence[tuple[str, float]]) -> Warnings:
    places = ", ".join(f"{name} = {edge:g}" for name, edge in edges)
    message = (
        f"The data fit clearly better beyond the prior's edge at {places}, so the estimate"
        " is biased. Widen the prior there; if that end is a physical limit, check the model."
    )
    for name in (name for name, _ in edges if name in model.likelihood.learned):
        message += f" That of {name} goes in [noise], as {name} = {{ log_uniform = [low, high] }}."
    return {WarningCode.PRIOR_EDGE: message} if edges else {}


def on_ranges(ranges: Mapping[str, Sequence[float]]) -> Warnings:
    places = ", ".join(f"{name} = [{low:g}, {high:g}]" for name, (low, high) in ranges.items())
    message = (
        f"The answer lies outside what the spec's [accept] allows: {places}. Check the instrument,"
        " or widen the range there."
    )
    return {WarningCode.OUT_OF_RANGE: message} if ranges else {}


def on_conflict(names: Sequence[str]) -> Warnings:
    if not names:
        return {}
    return {
        WarningCode.PRIOR_EDGE: f"The data disagree with the prior of {listed(names, 'and')}, which"
        " holds the estimate back. If that prior is an earlier result, it is stale: widen it."
    }


def on_misfit(
    model: Model,
    residuals: Residuals,
    rows: Rows,
    trend: Callable[[], Trend],
    is_drifting: bool,
    is_robust: bool,
) -> str | None:
    """The message of `MODEL_MISFIT`, if any of its tests fails. Noise is no cure for drift."""
    likelihood, causes, lines = model.likelihood, [], ""
    imperfection = on_imperfection(model, "If the device is imperfect")
    if ratio := residuals.scatter():
        causes.append(
            f"Repeats of one setting scatter {ratio**0.5:.2g} times as widely as the noise allows,"
            " so something changes between rows. Look for drift, or for a setting that the table"
            " lacks."
        )
    if residuals.lacks_fit():
        causes.append(
            "Even the best fit misses the data. Check the units of the settings and that the prior"
            f" holds the true values. {imperfection}"
        )
    if not causes and residuals.is_junk_a_tail():
        causes.append("Many rows are taken for junk, and the others still scatter too widely.")
    if causes and not is_drifting:
        lines = _noise_lines(model, rows, is_robust)
    elif likelihood.has_free_spread and (residuals.is_serial() or trend().is_sure):
        causes.append(
            "Neighbouring rows miss on the same side, so the learned noise stands in for"
            f" something that the model lacks. {imperfection}"
        )
    if residuals.is_junk_a_feature():
        causes.append(
            "The rows taken for junk are too many, or lie side by side, so they may be a feature"
            " that the model lacks. Look at them in the plot, and check the units and the shots."
        )
    if not causes:
        return None
    chi2 = residuals.reduced_chi2()
    # Learned noise brings χ² to 1, and quoting that would read as a contradiction.
    figure = f" (reduced χ² {chi2:.3g})" if chi2 and (chi2 > 1.2 or not likelihood.learned) else ""
    opening = f"The data do not follow the model{figure}, so the error bars cannot be trusted."
    return " ".join([opening, *causes]) + lines


def on_poor_predictions(model: Model, rows: Rows) -> str:
    """The message of `MODEL_MISFIT` in a session with `[drift]`."""
    return (
        "The latest rows miss their predictions, so the error bars cannot be trusted. Check that"
        " the prior holds the true values, and that [drift] names all that moves."
        f" {on_imperfection(model, 'If the device is imperfect')}{_noise_lines(model, rows, True)}"
    )


def on_drift(name: str) -> str:
    return (
        f"The early and the late rows disagree on {name}, so the estimate is a blend of its old and"
        " new values, and the error bar is too small. To follow it, start a session with this in"
        " the spec, and raise jumps to how often it really jumps in a second:"
        f'\n\n[drift]\n{name} = {{ rate = "learn", jumps = 1e-6 }}'
    )


def on_imperfection(model: Model, purpose: str) -> str:
    """Only parameters that this model takes, and is not learning already."""
    is_binomial = not model.likelihood.law.levels
    if model.kind not in NOISE_PARAMETERS:
        signal = "P(0)" if is_binomial else "the signal"
        return (
            f"{purpose}, add what {signal} lacks, such as a decay, or a free offset and scale as in"
            " low + (high - low)*(...)."
        )
    taken = {*model.prior.names, *(["T2"] if "decay" in (*model.prior.names, *model.fixed) else [])}
    # A readout's two levels are an offset and a scale already.
    options = [x for x in NOISE_PARAMETERS[model.kind] if is_binomial or x in ("T2", "phi")]
    options += [] if is_binomial else ["level0", "level1"]
    if names := [name for name in options if name not in taken]:
        return f"{purpose}, give {listed(names, 'or')} a range in [prior]."
    return f'{purpose}, widen the noise parameters\' ranges, or write a model = "formula".'


def listed(names: Sequence[str], conjunction: str) -> str:
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def _noise_lines(model: Model, rows: Rows, is_robust: bool) -> str:
    likelihood = model.likelihood
    names = ["outliers", *likelihood.law.spreads(rows.columns)]
    if not (names := [x for x in names if x not in model.prior.names and x not in model.fixed]):
        return ""
    lines = "".join(f'\n{name} = "learn"' for name in names)
    # Noise would take up a wrong shape too, unless that has a place of its own.
    also = (
        "" if is_robust or model.kind == "function" else " put robust = true on the first line, and"
    )
    if {*likelihood.fixed, *likelihood.learned}.intersection(NOISE_SIZES):
        return (
            f" If the rows themselves are noisy,{also} set this in the spec's noise table:\n{lines}"
        )
    return f" If the rows themselves are noisy,{also} put this in the spec:\n\n[noise]{lines}"
