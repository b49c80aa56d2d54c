"""Whether two evaluations of an expression are equal as algebra, whatever the units.

This is polynomial identity testing (Schwartz and Zippel): arithmetic is exact, modulo a large
prime, at random points. Each function stands for a hash that keeps only its parity. A test in
floating point would find a narrow line symmetric in everything, wherever it underflows to zero.
"""

from collections.abc import Mapping
from fractions import Fraction

from sfilter.kernels.expression import Expression, nodes

PRIME = 2**61 - 1

_SALTS = {
    name: salt
    for salt, name in enumerate(("abs", "cos", "sin", "sqrt", "exp", "log", "min", "max"))
}


def residue(value: float) -> int:
    """A number modulo the prime. One within rounding of a simple fraction counts as that."""
    exact = Fraction(value)
    simple = exact.limit_denominator(10**5)
    fraction = simple if abs(simple - exact) <= 1e-14 * abs(exact) else exact
    return fraction.numerator * pow(fraction.denominator, -1, PRIME) % PRIME


class Fingerprint:
    """`inputs` gives a name to inner nodes that are to be set freely, as variables are."""

    def __init__(self, root: Expression, inputs: Mapping[Expression, str]) -> None:
        ordered = nodes(root)
        numbers = {node: number for number, node in enumerate(ordered)}
        self._steps = [
            (inputs.get(node, node.name), node.operation, [numbers[x] for x in node.operands])
            for node in ordered
        ]
        self._constants = [
            residue(node.value) if node.operation == "constant" else 0 for node in ordered
        ]

    def __call__(self, values: Mapping[str, int]) -> int:
        results = self._constants.copy()
        for number, (name, operation, operands) in enumerate(self._steps):
            if name:
                results[number] = values[name] % PRIME
            elif len(operands) > 2:
                results[number] = hash(tuple(results[each] for each in operands)) % PRIME
            elif operands:
                first, last = results[operands[0]], results[operands[-1]]
                results[number] = _apply(operation, first, last) % PRIME
        return results[-1]


def _apply(operation: str, x: int, y: int) -> int:
    match operation:
        case "add":
            return x + y
        case "sub":
            return x - y
        case "mul":
            return x * y
        case "div":
            return x * pow(y, -1, PRIME) if y else 0
        case "abs" | "cos":
            return hash((_SALTS[operation], x * x % PRIME))
        case "sin":
            return x * hash((_SALTS[operation], x * x % PRIME))
    return hash((_SALTS[operation], min(x, y), max(x, y)))
