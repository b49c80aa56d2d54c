"""What the priors say of `[derived]`: whether a model can report a quantity, and its values."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sfilter.kernels.expression import variable
from sfilter.models.formula import Scope, check_name, names_in
from sfilter.models.model import Model
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

_DRAWS = 256


def check_derived(
    formulas: Mapping[str, str],
    models: Sequence[Model],
    settings: Collection[str],
    definitions: Mapping[str, str],
) -> None:
    parameters = [name for model in models for name in (*model.prior.names, *model.fixed)]
    for name, text in formulas.items():
        field, owners = f"derived.{name}", [model for model in models if name in model.derived]
        check_name(name, field, [*parameters, *settings])
        if name in definitions:
            raise InvalidInputError(field, "is the name of an entry of [define]; rename it")
        for setting in sorted(names_in(text, definitions) & {"t", "theta", *settings}):
            reason = f"uses the setting {setting}, which has no one value; write a number for it"
            raise InvalidInputError(field, reason)
        if not owners:
            Scope({x: variable(x) for x in (*parameters, *formulas)}, definitions).real(text, field)
    for name in formulas:
        if reason := _fault(name, [model for model in models if name in model.derived]):
            raise InvalidInputError(f"derived.{name}", reason)


def _fault(name: str, owners: Sequence[Model]) -> str:
    if not owners:
        return "needs parameters that no one candidate has"
    if not any(model.derived[name].variables for model in owners):
        return "depends on no free parameter"
    return "" if len(prior_values(name, owners)) else "is not a number anywhere in the prior"


def prior_values(name: str, models: Sequence[Model]) -> Floats:
    """A parameter or derived quantity at draws from the models' priors, where it is a number."""
    rng = np.random.default_rng(0)
    values = np.concatenate([x.quantity(name, x.prior.sample(_DRAWS, rng)) for x in models])
    return np.asarray(values[np.isfinite(values)])
