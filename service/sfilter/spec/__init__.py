"""The validated description of an experiment. docs/spec.md explains every key."""

from sfilter.spec.design import DesignSpec, StopSpec
from sfilter.spec.drift import DriftSpec
from sfilter.spec.experiment import Spec
from sfilter.spec.fields import (
    MAX_CANDIDATES,
    MAX_DEPTH,
    MAX_LEAVES,
    MAX_PARAMETERS,
    MAX_PARTICLES,
    Number,
    Whole,
)
from sfilter.spec.filter import ContextSpec, FilterSpec
from sfilter.spec.instrument import NoiseSpec, SettingSpec
from sfilter.spec.model import CandidateSpec, DistributionSpec, ModelSpec, NodeSpec
from sfilter_api.limits import MAX_SHOTS

__all__ = [
    "MAX_CANDIDATES",
    "MAX_DEPTH",
    "MAX_LEAVES",
    "MAX_PARAMETERS",
    "MAX_PARTICLES",
    "MAX_SHOTS",
    "CandidateSpec",
    "ContextSpec",
    "DesignSpec",
    "DistributionSpec",
    "DriftSpec",
    "FilterSpec",
    "ModelSpec",
    "NodeSpec",
    "NoiseSpec",
    "Number",
    "SettingSpec",
    "Spec",
    "StopSpec",
    "Whole",
]
