"""One experiment's estimator: it suggests settings, takes in rows, and reports the posterior."""

from sfilter.estimator.estimator import Estimator
from sfilter.estimator.posterior import Posterior
from sfilter.estimator.snapshot import SnapshotError
from sfilter.estimator.warming import warm_up

__all__ = ["Estimator", "Posterior", "SnapshotError", "warm_up"]
