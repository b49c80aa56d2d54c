"""What a design needs to know of an expression: its frequencies, its decay, its use of theta."""

from collections.abc import Mapping

from sfilter.models.builtin import ThetaRole
from sfilter.models.expression import Expression, evaluate, nodes


def _is_wave(node: Expression) -> bool:
    return node.operation in ("sin", "cos") and "t" in node.variables


def _rate(wave: Expression, name: str, point: Mapping[str, float], step: float) -> float:
    """|∂²angle / ∂name ∂t| by differences; zero when it is only rounding error."""
    angles = [
        float(evaluate(wave.operands[0], {"theta": 0.0, **point, "t": t, name: value}))
        for t in (1.0, 0.0)
        for value in (point.get(name, 0.0) + step, point.get(name, 0.0))
    ]
    change = abs((angles[0] - angles[1]) - (angles[2] - angles[3]))
    return change / step if change > 1e-14 * max(map(abs, angles)) else 0.0


def find_frequencies(
    p0: Expression, centre: Mapping[str, float], spread: Mapping[str, float]
) -> dict[str, float]:
    """The parameters that multiply `t` inside a sine or cosine, with their factor to radians."""
    graph = nodes(p0)
    squared = {
        node.operands[0]
        for node in graph
        if node.operation == "mul" and node.operands[0] is node.operands[1]
    }
    factors: dict[str, float] = {}
    for wave in filter(_is_wave, graph):
        for name in wave.variables.intersection(centre):
            rate = _rate(wave, name, centre, spread[name]) * (2 if wave in squared else 1)
            if rate > factors.get(name, 0.0):
                factors[name] = rate
    return factors


def find_theta_role(p0: Expression, centre: Mapping[str, float]) -> ThetaRole:
    """`theta` is an energy if it multiplies `t`, and a phase if it appears otherwise."""
    if "theta" not in p0.variables:
        return "none"
    step = max(1.0, *map(abs, centre.values()))
    waves = filter(_is_wave, nodes(p0))
    return "energy" if any(_rate(wave, "theta", centre, step) for wave in waves) else "phase"


def find_envelopes(p0: Expression) -> tuple[Expression, ...]:
    """The factors that damp an oscillation; where nothing oscillates, the exponentials in `t`."""
    oscillating: set[Expression] = set()
    envelopes = []
    for node in (graph := nodes(p0)):
        if _is_wave(node) or not oscillating.isdisjoint(node.operands):
            oscillating.add(node)
            for side, factor in enumerate(node.operands):
                if "t" in factor.variables and factor not in oscillating:
                    if node.operation == "mul":
                        envelopes.append(factor)
                    elif node.operation == "div" and side == 1:
                        envelopes.append(1 / factor)
    if oscillating:
        return tuple(envelopes)
    return tuple(node for node in graph if node.operation == "exp" and "t" in node.variables)
