"""What can go wrong besides bad input. Importable without Qiskit."""

from importlib.util import find_spec

from sfilter_api.errors import SfilterError


class BackendError(SfilterError):
    """The backend could not be reached, or a job did not give counts."""


class MissingExtraError(SfilterError, ImportError):
    """An optional dependency is not installed."""


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtraError(
                f'{purpose} needs {module.replace("_", "-")}: pip install "sfilter[{extra}]"'
            )
