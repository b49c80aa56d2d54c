"""Structured particle filtering for quantum experiments."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sfilter.estimator import Estimator
    from sfilter.files.fit import fit
    from sfilter.spec import Spec
    from sfilter_api.discriminator import Discriminator

__all__ = ["Discriminator", "Estimator", "Spec", "fit"]

# Loaded on first use, so that the command line starts without numba.
_HOMES = {
    "Discriminator": "sfilter_api.discriminator",
    "Estimator": "sfilter.estimator",
    "Spec": "sfilter.spec",
    "fit": "sfilter.files.fit",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'sfilter' has no attribute {name!r}")
