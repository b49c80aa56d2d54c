"""The formulas of `[derived]`: quantities that follow from the parameters, such as 2·π·f·T1."""

from collections.abc import Mapping

from sfilter.kernels.expression import Expression
from sfilter.models.formula import RESERVED_NAMES, Scope, in_order, names_in


def derived_expressions(
    formulas: Mapping[str, str],
    parameters: Mapping[str, Expression],
    definitions: Mapping[str, str],
) -> dict[str, Expression]:
    """Those of the formulas that one model's parameters can give, in the spec's order."""
    known = dict(parameters)
    for name in in_order(formulas, "derived"):
        scope = Scope(known, {x: y for x, y in definitions.items() if x not in formulas})
        needed = names_in(formulas[name], definitions) - RESERVED_NAMES - definitions.keys()
        if name not in known and needed <= scope.values.keys():
            known[name] = scope.real(formulas[name], f"derived.{name}")
    return {name: known[name] for name in formulas if name in known.keys() - parameters.keys()}
