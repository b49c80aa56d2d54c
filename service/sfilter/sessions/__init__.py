"""Named, durable estimators: locking, idempotency and eviction."""

from sfilter.sessions.calibrations import Calibrations
from sfilter.sessions.events import Events
from sfilter.sessions.registry import Policy, Sessions
from sfilter.sessions.step import Step, StepResult
from sfilter.sessions.turns import AbandonedError, Target
from sfilter.sessions.upkeep import Upkeep
from sfilter.sessions.view import Summary, View, describe
from sfilter_api.readings import Reading as Counts

__all__ = [
    "AbandonedError",
    "Calibrations",
    "Counts",
    "Events",
    "Policy",
    "Sessions",
    "Step",
    "StepResult",
    "Summary",
    "Target",
    "Upkeep",
    "View",
    "describe",
]
