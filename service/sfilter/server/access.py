"""Who may read, and who may write."""

import hashlib
import hmac
from collections.abc import Iterable
from enum import IntEnum


class Right(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


class Tokens:
    """With no token set, everyone may do everything."""

    def __init__(self, full: Iterable[str], read_only: Iterable[str]) -> None:
        self._rights = [
            *((_digest(token), Right.WRITE) for token in full),
            *((_digest(token), Right.READ) for token in read_only),
        ]

    @property
    def required(self) -> bool:
        return bool(self._rights)

    def right_of(self, token: str | None) -> Right:
        if not self._rights:
            return Right.WRITE
        # Digests have one length, and all are compared: the time taken tells nothing.
        offered = _digest(token or "")
        return Right(
            max(right * hmac.compare_digest(offered, known) for known, right in self._rights)
        )

    def may_read(self, token: str | None) -> bool:
        return self.right_of(token) >= Right.READ


def bearer_token(metadata: Iterable[tuple[str, str | bytes]]) -> str | None:
    for key, value in metadata:
        if key == "authorization" and isinstance(value, str):
            scheme, _, token = value.partition(" ")
            return token.strip() if scheme.lower() == "bearer" else None
    return None


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="backslashreplace")).digest()
