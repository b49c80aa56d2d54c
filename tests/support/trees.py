"""Hand-built models, populations and trees."""

import itertools

import numpy as np

from sfilter import Spec
from sfilter.estimator.assembly import assemble
from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.structure.tree import Context, Node, with_children
from sfilter.outcomes.rows import Rows

CONTEXT = Context(True, 1e-6, 0.1, 2000, 1)
_numbers = itertools.count()


def model_of(**spec):
    return assemble(Spec.parse(spec)).filter.models[0]


def cluster(*positions):
    return Population.of(np.array(positions, dtype=float))


def clusters(*weighted):
    """From pairs of positions and their mass."""
    return pooled([(cluster(*positions), mass) for positions, mass in weighted])


def leaf():
    return Node("filter", number=next(_numbers))


def branch(kind, *children, **context):
    weighted = [(child, np.log(weight)) for child, weight in children]
    return with_children(Node(kind, context=CONTEXT._replace(**context)), weighted)[0]


def counts(table):
    """Binomial rows from lines of t, theta, zeros and ones."""
    table = np.array(table, float).reshape(-1, 4)
    return Rows(table[:, :2].copy(), table[:, 2:].copy(), np.ones(len(table)))
