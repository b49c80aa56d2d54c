"""The quantities of a spec in the order of their interest, and with their units."""

import re
from collections.abc import Iterable

from sfilter.models.drift import rate_name
from sfilter.plots.notation import measured, percent, symbol, with_unit
from sfilter.spec import Spec
from sfilter_api.values import Estimate

_NUISANCE = re.compile(r"T2|amplitude|offset|phi|contrast|bias|decay|mixed|hedge|w\d+")
MAX_VALUES = 3


def axis_label(name: str, spec: Spec) -> str:
    return f"{symbol(name)} ({unit})" if (unit := spec.units.get(name)) else symbol(name)


def is_incidental(name: str, spec: Spec) -> bool:
    """Whether it is neither a goal nor given a range in `[prior]`: a level, a gain or noise."""
    priors = (model.prior.get(name) for model in (spec, *spec.candidates))
    is_ranged = any(prior and not prior.any for prior in priors)
    return not (is_ranged or name in spec.derived or name in spec.design.goal)


def most_telling_first(names: Iterable[str], spec: Spec) -> tuple[str, ...]:
    """The data play no part, so a live view holds still.

    Of the incidental ones, only those that `[noise]` or `[drift]` asks to learn are kept, unless
    there are no others.
    """
    goal, frequencies = spec.design.goal, spec.design.frequencies
    asked = [name for name, level in spec.noise if level] + [*map(rate_name, spec.drift)]

    def rank(name: str) -> tuple[int, bool, bool, bool, bool]:
        place, is_nuisance = (*goal, name).index(name), bool(_NUISANCE.fullmatch(name))
        return place, name in asked, is_incidental(name, spec), name not in frequencies, is_nuisance

    ranked = sorted(names, key=rank)
    if all(is_incidental(name, spec) for name in ranked):
        return tuple(ranked)
    return tuple(name for name in ranked if name in asked or not is_incidental(name, spec))


def values_of(estimate: Estimate, spec: Spec) -> dict[str, str]:
    """Those of the heaviest answer, most telling first, each with its error and its unit."""
    mean, std = estimate.answers[0].mean, estimate.answers[0].std
    names = most_telling_first(mean, spec) if estimate.observations else ()
    return {name: with_unit(measured(mean[name], std[name]), name, spec.units) for name in names}


def headline(estimate: Estimate, spec: Spec) -> list[tuple[str, str]]:
    """The goal, or else the first few values."""
    values = list(values_of(estimate, spec).items())
    return [pair for pair in values if pair[0] in spec.design.goal] or values[:MAX_VALUES]


def caveats(estimate: Estimate) -> str:
    """What must be said beside the values of the heaviest answer alone."""
    answer, count = estimate.answers[0], len(estimate.answers)
    notes = {
        f"The heaviest of {count:,} answers, with {percent(answer.weight)}.": count,
        f"Model: {answer.model}.": len(estimate.models),
        f"{answer.multiplicity:,} equivalent modes.": answer.multiplicity,
    }
    return " ".join(note for note, many in notes.items() if many > 1 and estimate.observations)
