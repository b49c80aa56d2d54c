"""Arithmetic over named variables: the one form that every likelihood takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfilter_api.values import Floats

_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "if_below": lambda x, bound, then, otherwise: np.where(x < bound, then, otherwise),
}


@dataclass(frozen=True, slots=True, eq=False)
class Expression:
    """A node of a graph: a `constant`, a `variable`, or an operation on other nodes."""

    operation: str
    operands: tuple["Expression", ...] = ()
    value: float = 0.0
    name: str = ""
    variables: frozenset[str] = frozenset()

    def equals(self, value: float) -> bool:
        return self.operation == "constant" and self.value == value

    def __add__(self, other: "Term") -> "Expression":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Expression":
        return apply("add", other, self)

    def __sub__(self, other: "Term") -> "Expression":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Expression":
        return apply("sub", other, self)

    def __mul__(self, other: "Term") -> "Expression":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Expression":
        return apply("mul", other, self)

    def __truediv__(self, other: "Term") -> "Expression":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Expression":
        return apply("div", other, self)

    def __neg__(self) -> "Expression":
        return apply("mul", -1.0, self)


Term = Expression | float


def constant(value: float) -> Expression:
    return Expression("constant", value=float(value))


def variable(name: str) -> Expression:
    return Expression("variable", name=name, variables=frozenset({name}))


T = variable("t")
THETA = variable("theta")


def apply(operation: str, *terms: Term) -> Expression:
    """Build a node, folding constants so that fixed and absent parameters cost nothing."""
    operands = tuple(term if isinstance(term, Expression) else constant(term) for term in terms)
    if operation == "bundle":
        return bundle(*operands)
    variables = frozenset().union(*(operand.variables for operand in operands))
    if not variables:
        with np.errstate(all="ignore"):
            return constant(_NUMPY[operation](*(operand.value for operand in operands)))
    first, last = operands[0], operands[-1]
    neutral = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0}.get(operation)
    if neutral is not None and last.equals(neutral):
        return first
    if neutral is not None and operation in ("add", "mul") and first.equals(neutral):
        return last
    if operation == "div" and last.operation == "constant":
        return first * apply("div", 1.0, last)
    return Expression(operation, operands, variables=variables)


def bundle(*roots: Expression) -> Expression:
    """Several expressions as the operands of one node, so that they can share their work."""
    return Expression("bundle", roots, variables=frozenset().union(*(x.variables for x in roots)))


def nodes(root: Expression) -> list[Expression]:
    """Every node once, operands before their users."""
    ordered: dict[Expression, None] = {}
    pending = [root]
    while pending:
        if waiting := [operand for operand in pending[-1].operands if operand not in ordered]:
            pending.extend(waiting)
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def rewritten(root: Expression, rule: Callable[[Expression, Expression], Expression]) -> Expression:
    """`rule(old, new)` replaces each node, where `new` is that node over its replaced operands."""
    results: dict[Expression, Expression] = {}
    for node in nodes(root):
        operands = tuple(results[each] for each in node.operands)
        results[node] = rule(
            node, node if operands == node.operands else apply(node.operation, *operands)
        )
    return results[root]


def substituted(root: Expression, terms: Mapping[Any, Term]) -> Expression:
    """With these terms in the place of some nodes, or of the variables of some names."""

    def rule(old: Expression, new: Expression) -> Expression:
        term = terms.get(old.name or old, new)
        return term if isinstance(term, Expression) else constant(term)

    return rewritten(root, rule)


def shared(root: Expression) -> Expression:
    """With one node for each distinct subexpression."""
    known: dict[object, Expression] = {}
    return rewritten(
        root, lambda _, x: known.setdefault((x.operation, x.operands, x.value, x.name), x)
    )


def evaluate(root: Expression, values: Mapping[str, Floats | float]) -> Floats:
    """Interpret with numpy, for the few evaluations that are not worth compiling."""
    results: dict[Expression, Floats | float] = {}
    with np.errstate(all="ignore"):
        for node in nodes(root):
            if node.operands:
                results[node] = _NUMPY[node.operation](*(results[each] for each in node.operands))
            else:
                results[node] = values[node.name] if node.name else node.value
    return np.asarray(results[root], dtype=float)
