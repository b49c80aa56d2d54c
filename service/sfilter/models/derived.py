"""The formulas of `[derived]`: quantities that follow from the parameters, such as 2·π·f·T1."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from sfilter.kernels.expression import Expression
from sfilter.models.formula import RESERVED_NAMES, names_in, parse_formula
from sfilter_api.errors import InvalidInputError


def derived_expressions(
    formulas: Mapping[str, str], parameters: Mapping[str, Expression]
) -> dict[str, Expression]:
    """Those of the formulas that one model's parameters can give, in the spec's order."""
    known = dict(parameters)
    for name in _in_order(formulas):
        if name not in known and names_in(formulas[name]) - RESERVED_NAMES <= known.keys():
            known[name] = parse_formula(formulas[name], known, f"derived.{name}")
    return {name: known[name] for name in formulas if name in known.keys() - parameters.keys()}


def _in_order(formulas: Mapping[str, str]) -> list[str]:
    """Each name after those that its formula uses."""
    uses = {name: sorted(names_in(text) & formulas.keys()) for name, text in formulas.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        reason = f"depends on itself ({' uses '.join(cycle)})"
        raise InvalidInputError(f"derived.{cycle[0]}", reason) from None
