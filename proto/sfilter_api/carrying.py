"""An estimate as the `near` entries of a later run's prior."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sfilter_api import scalars
from sfilter_api.values import Answer, Estimate, WarningCode

# In error bars: a value has seldom stayed exactly where it was.
_WIDENING = 2.0
# Today's rows, and not yesterday's, must decide a value that has a precision to meet.
_PRECISIONS = 3.0
# It helps if that is below this share of the prior's width.
_NARROW = 0.25
_CLEAR_SHARE = 0.99


def carried(estimate: Estimate, spec: Any) -> dict[str, Any]:
    """Earlier `near` entries go. An estimate with no signal or no clear answer adds none."""
    table = copy.deepcopy(dict(scalars.table("spec", getattr(spec, "to_dict", lambda: spec)())))
    answer, precision = _sure_part(estimate), table.get("stop", {}).get("precision", {})
    for model in (table, *table.get("candidates", ())):
        is_own = model is table or (answer and model.get("name") == answer.model)
        for name, entry in model.get("prior", {}).items():
            if isinstance(entry, Mapping):
                model["prior"][name] = bare = {x: y for x, y in entry.items() if x != "near"}
                if answer and is_own:
                    bare |= _near(answer, name, bare, precision.get(name, 0.0))
    return table


def _sure_part(estimate: Estimate) -> Answer | None:
    """The first answer, if it is clear, with only the means that all of its modes share."""
    if not estimate.observations or any(x.code == WarningCode.NO_SIGNAL for x in estimate.warnings):
        return None
    answer = estimate.answers[0]
    if answer.weight < _CLEAR_SHARE * estimate.models[answer.model]:
        return None
    # No row tells an answer's modes apart, and `near` must not choose between them.
    modes = [each for each in estimate.modes if each.answer == 0]
    shared = {
        name: mean
        for name, mean in answer.mean.items()
        if all(abs(each.mean[name] - mean) <= answer.std[name] for each in modes)
    }
    return replace(answer, mean=shared)


def _near(
    answer: Answer, name: str, prior: Mapping[str, Any], precision: float
) -> dict[str, list[float]]:
    mean, std = answer.mean.get(name, math.nan), answer.std.get(name, math.nan)
    std = max(_WIDENING * std, _PRECISIONS * precision)
    low, high = prior.get("uniform") or prior.get("log_uniform") or (0, 1)
    width = high - low
    if prior.get("log_uniform"):
        width = mean * math.log(high / low)
    elif prior.get("normal"):
        low, high, width = -math.inf, math.inf, 2 * prior["normal"][1]
    elif not (prior.get("uniform") or prior.get("beta")):
        return {}
    return {"near": [mean, std]} if low <= mean <= high and 0 < std < _NARROW * width else {}
