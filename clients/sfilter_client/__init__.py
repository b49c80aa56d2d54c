"""The Python client of an sfilter server. docs/api.md is its reference."""

from sfilter_api.archive import SessionArchive
from sfilter_api.calibrations import Calibration, CalibrationStatus
from sfilter_api.discriminator import Discriminator
from sfilter_api.errors import (
    AccessError,
    ConflictError,
    InvalidInputError,
    LimitError,
    NotFoundError,
    SfilterError,
    UnavailableError,
)
from sfilter_api.regions import Region
from sfilter_api.sessions import SessionInfo
from sfilter_api.values import (
    Answer,
    Departure,
    Estimate,
    Experiment,
    Mode,
    Observation,
    Progress,
    TrackPoint,
    WarningCode,
    joined,
)
from sfilter_client._client import Client
from sfilter_client._finished import FinishedSessionWarning
from sfilter_client._group import Group
from sfilter_client._loop import Loop
from sfilter_client._session import Session

__all__ = [
    "AccessError",
    "Answer",
    "Calibration",
    "CalibrationStatus",
    "Client",
    "ConflictError",
    "Departure",
    "Discriminator",
    "Estimate",
    "Experiment",
    "FinishedSessionWarning",
    "Group",
    "InvalidInputError",
    "LimitError",
    "Loop",
    "Mode",
    "NotFoundError",
    "Observation",
    "Progress",
    "Region",
    "Session",
    "SessionArchive",
    "SessionInfo",
    "SfilterError",
    "TrackPoint",
    "UnavailableError",
    "WarningCode",
    "joined",
]
