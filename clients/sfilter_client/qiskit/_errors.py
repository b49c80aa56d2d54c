"""Errors, and checks of arguments. Importable without Qiskit."""

import math
from importlib.util import find_spec
from numbers import Real

import numpy as np

from sfilter_api.errors import InvalidInputError, SfilterError


class BackendError(SfilterError):
    """The backend could not be reached, or a job did not give counts."""


class MissingExtraError(SfilterError, ImportError):
    """An optional dependency is not installed."""


def check_count(field: str, value: object, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 1 <= value <= most:
        raise InvalidInputError(
            field, f"must be a whole number from 1 to {most}, not {value!r:.40}"
        )


def check_positive(field: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InvalidInputError(field, f"must be a finite number above 0, not {value!r:.40}")


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtraError(
                f'{purpose} needs {module.replace("_", "-")}: pip install "sfilter[{extra}]"'
            )
