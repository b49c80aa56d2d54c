"""Errors that mean the same in process and over the wire."""

from collections.abc import Iterable
from difflib import get_close_matches

UNNAMED_DISTRIBUTION = "must name its distribution, such as { uniform = [low, high] }"
NOT_A_NOISE_LEVEL = 'must be a number, a distribution or "learn"'
NOT_A_PRIOR = 'must be a number, a distribution or "any"'
NOT_DEPARTURES = "must be true, false or a list of departures"


class SfilterError(Exception):
    """Base of every error whose message is meant for the user."""


class InvalidInputError(SfilterError, ValueError):
    """A value was refused and nothing changed. `field` names it, such as `prior.f.uniform`."""

    def __init__(self, field: str, reason: str) -> None:
        super().__init__(field, reason)
        self.field = field
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.field}: {self.reason}" if self.field else self.reason

    def within(self, parent: str) -> "InvalidInputError":
        """The same error, seen from the value that holds the field."""
        return InvalidInputError(".".join(filter(None, (parent, self.field))), self.reason)


class NotFoundError(SfilterError, LookupError):
    """No such session or experiment."""


class ConflictError(SfilterError):
    """The request contradicts what is already recorded."""


class LimitError(SfilterError):
    """A stated limit would be exceeded."""


class AccessError(SfilterError):
    """The token is missing or wrong, or it may only read."""


class UnavailableError(SfilterError):
    """No answer could be had for now. A change may or may not have been recorded."""


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """Word a refusal that offers the nearest valid name."""
    by_lower_case = {candidate.lower(): candidate for candidate in valid}
    nearest = get_close_matches(name[:64].lower(), by_lower_case, n=1, cutoff=0)
    if not nearest:
        return f"unknown {kind} {name[:64]!r}"
    return (
        f"unknown {kind} {name[:64]!r}; the nearest is {by_lower_case[nearest[0]]!r}"
        f" (valid: {', '.join(by_lower_case.values())})"
    )
