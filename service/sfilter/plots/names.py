"""The quantities of a spec in the order of their interest, and with their units."""

import re
from collections.abc import Iterable

from sfilter.models.drift import rate_name
from sfilter.plots.notation import symbol
from sfilter.spec import Spec

_NUISANCE = re.compile(r"T2|amplitude|offset|phi|contrast|bias|decay|mixed|hedge|w\d+")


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
