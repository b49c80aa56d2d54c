"""Writes a file whole or not at all."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from sfilter_api.errors import InvalidInputError


def check_target(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that `write_lines` would refuse, before any work is done."""
    if path.is_dir():
        raise InvalidInputError(str(path), "is a folder, not a file")
    if not path.parent.is_dir():
        raise InvalidInputError(str(path), f"there is no folder {str(path.parent)!r}")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)


def write_lines(path: Path, lines: Iterable[str], *, overwrite: bool = False) -> None:
    """Write to a file beside `path`, sync it, and only then give it the name."""
    check_target(path, overwrite=overwrite)
    draft = path.with_name(f".sfilter-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{line}\n" for line in lines)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _name_if_free(draft, path)
    except OSError as error:
        raise InvalidInputError(str(path), f"cannot be written: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()


def _name_if_free(draft: Path, path: Path) -> None:
    try:
        # Unlike a rename, a link never replaces a file that has appeared meanwhile.
        path.hardlink_to(draft)
    except (OSError, NotImplementedError):
        if os.path.lexists(path):
            raise _exists(path) from None
        draft.rename(path)  # FAT and many network drives have no links.


def _exists(path: Path) -> InvalidInputError:
    return InvalidInputError(str(path), "exists already; pass --force to replace it")
