"""What a design needs to know of an expression: its frequencies, its decay, its use of theta."""

from collections.abc import Mapping
from functools import partial, reduce

from sfilter.kernels.expression import Expression, apply, constant, evaluate, nodes
from sfilter.models.builtin import ThetaRole


def _is_wave(node: Expression) -> bool:
    return node.operation in ("sin", "cos") and "t" in node.variables


def _rate(wave: Expression, name: str, point: Mapping[str, float], step: float) -> float:
    """|∂²angle / ∂name ∂t| by differences; zero when it is only rounding error."""
    angles = [
        float(evaluate(wave.operands[0], {**point, "t": t, name: value}))
        for t in (1.0, 0.0)
        for value in (point[name] + step, point[name])
    ]
    change = abs((angles[0] - angles[1]) - (angles[2] - angles[3]))
    return change / step if change > 1e-14 * max(map(abs, angles)) else 0.0


def find_frequencies(
    signal: Expression, centre: Mapping[str, float], spread: Mapping[str, float]
) -> dict[str, float]:
    """The parameters that multiply `t` inside a sine or cosine, with their factor to radians.

    `centre` holds typical parameters and settings, and `spread` the parameters' widths.
    """
    graph = nodes(signal)
    squared = {
        node.operands[0]
        for node in graph
        if node.operation == "mul" and node.operands[0] is node.operands[1]
    }
    factors: dict[str, float] = {}
    for wave in filter(_is_wave, graph):
        for name in wave.variables.intersection(spread):
            rate = _rate(wave, name, centre, spread[name]) * (2 if wave in squared else 1)
            if rate > factors.get(name, 0.0):
                factors[name] = rate
    return factors


def find_theta_role(signal: Expression, centre: Mapping[str, float]) -> ThetaRole:
    """`theta` is an energy if it multiplies `t`, and a phase if it appears otherwise."""
    if "theta" not in signal.variables:
        return "none"
    step = max(1.0, *map(abs, centre.values()))
    waves = filter(_is_wave, nodes(signal))
    return "energy" if any(_rate(wave, "theta", centre, step) for wave in waves) else "phase"


def largest_angle(signal: Expression) -> Expression:
    """The size of the largest argument of any sine or cosine."""
    waves = (node for node in nodes(signal) if node.operation in ("sin", "cos"))
    sizes = (apply("abs", wave.operands[0]) for wave in waves)
    return reduce(partial(apply, "max"), sizes, constant(0))


def find_envelopes(signal: Expression) -> tuple[Expression, ...]:
    """The factors that damp its waves, if all are damped; signal itself if nothing oscillates."""
    oscillating: set[Expression] = set()
    undamped: set[Expression] = set()
    envelopes = []
    for node in nodes(signal):
        if _is_wave(node):
            oscillating.add(node)
            undamped.add(node)
        elif not oscillating.isdisjoint(node.operands):
            oscillating.add(node)
            damping = [
                factor if node.operation == "mul" else 1 / factor
                for side, factor in enumerate(node.operands)
                if "t" in factor.variables and factor not in oscillating
                if node.operation == "mul" or (node.operation, side) == ("div", 1)
            ]
            envelopes += damping
            if not damping and not undamped.isdisjoint(node.operands):
                undamped.add(node)
    if not oscillating:
        return (signal,) if "t" in signal.variables else ()
    return () if signal in undamped else tuple(envelopes)
