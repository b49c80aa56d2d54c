"""A whole session as one JSON file. docs/cli.md describes the format."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StrictBool, ValidationError

from sfilter.files.row_limit import check_archive
from sfilter.files.text import decode, line_at, opened
from sfilter.outcomes import LAWS
from sfilter.spec import Number, Spec, Whole
from sfilter_api.archive import SessionArchive
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Experiment, Observation

_FORMAT = "sfilter-session"
_VERSION = 2
_SINCE_VERSION_2 = {"with_next", "settings", "photons", "value", "error", "clock"}
_EXPECTED = "the JSON that 'sfilter sessions export' writes"

_Count = Annotated[Whole, Field(ge=0, lt=2**63)]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Settings(_Entry):
    t: Number
    theta: Number
    shots: _Count
    settings: dict[str, Number] = {}


class _Experiment(_Settings):
    id: _Count


class _Observation(_Settings):
    zeros: _Count | None = None
    experiment_id: _Count
    key: str
    with_next: StrictBool = False
    photons: _Count | None = None
    value: Number | None = None
    error: Number | None = None
    clock: Number | None = None


class _File(_Entry):
    format: str
    version: int
    name: str
    spec: dict[str, Any]
    prior_order: list[list[str]]
    suggested: _Count
    outstanding: list[_Experiment]
    history: list[_Observation]


def archive_lines(archive: SessionArchive) -> Iterator[str]:
    """ASCII JSON with an observation to a line. Every float keeps all of its bits."""
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "name": archive.name,
        "spec": archive.spec,
        # The order of a prior shapes the results, and JSON tools feel free to sort keys.
        "prior_order": [list(model.get("prior", {})) for model in _models(archive.spec)],
        "suggested": archive.suggested,
    }
    yield "{"
    for key, value in header.items():
        yield f'  "{key}": {json.dumps(value, allow_nan=False)},'
    yield f'  "outstanding": {_one_to_a_line(archive.outstanding)},'
    yield f'  "history": {_one_to_a_line(archive.history)}'
    yield "}"


def read_archive(path: Path, *, to_import: bool = False) -> SessionArchive:
    """Checks the form of the file and its spec. The server that imports it checks the counts.

    With `to_import`, one that is too long for that is refused before it is parsed.
    """
    source = str(path)
    with opened(path) as content:
        if to_import:
            check_archive(content, source)
            content.seek(0)
        text = decode(content.read(), source, expected=_EXPECTED)
    if text.unknown_code_page:
        offset = next(i for i, character in enumerate(text.content) if not character.isascii())
        place = f"{source}, line {line_at(text.content, offset)}"
        raise InvalidInputError(place, "is not UTF-8; save the file as UTF-8, or export it again")
    document = _parse(text.content, source)
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InvalidInputError(source, f'lacks "format": "{_FORMAT}", so it is not {_EXPECTED}')
    if (version := document.get("version")) not in range(1, _VERSION + 1):
        newer = isinstance(version, int) and version > _VERSION
        reason = f"is {version!r:.40}, but this sfilter reads versions 1 to {_VERSION}"
        raise InvalidInputError(f"{source}, key version", reason + "; upgrade sfilter" * newer)
    try:
        file = _validated(document)
    except InvalidInputError as error:
        raise InvalidInputError(f"{source}, key {error.field}", error.reason) from None
    return SessionArchive(
        name=file.name,
        spec=file.spec,
        history=[Observation(**vars(entry)) for entry in file.history],
        outstanding=[Experiment(**vars(entry)) for entry in file.outstanding],
        suggested=file.suggested,
    )


@contextmanager
def locating_errors(path: Path) -> Iterator[None]:
    """Give the file and its key to a server's refusal of what was read from it."""
    try:
        yield
    except InvalidInputError as error:
        root = re.split(r"[.\[]", error.field)[0]
        if root in Spec.model_fields:
            key = f"spec.{error.field}"
        elif root in _File.model_fields:
            key = error.field
        elif root == "session":
            key = "name"
        else:
            raise
        raise InvalidInputError(f"{path}, key {key}", error.reason) from None


def _one_to_a_line(entries: Iterable[Experiment | Observation]) -> str:
    lines = ",\n    ".join(json.dumps(_fields(entry), allow_nan=False) for entry in entries)
    return f"[\n    {lines}\n  ]" if lines else "[]"


def _fields(entry: Experiment | Observation) -> dict[str, Any]:
    fields = {name: value for name, value in asdict(entry).items() if value not in (None, {})}
    if fields.pop("with_next", False):
        fields["with_next"] = True
    return fields


def _models(spec: dict[str, Any]) -> list[dict[str, Any]]:
    return list(spec.get("candidates") or [spec])


def _parse(text: str, source: str) -> object:
    if "{" not in text:
        reason = f"is not {_EXPECTED}; for a table of counts, use 'sfilter fit --server'"
        raise InvalidInputError(source, reason)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        place = f"{source}, line {error.lineno}, column {error.colno}"
        cause = error.msg.lower().removesuffix(" at")
        raise InvalidInputError(place, f"is not valid JSON, or is cut short: {cause}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(source, f"is not valid JSON: {error!s:.100}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _check_version_1(file: _File) -> None:
    for key in ("outstanding", "history"):
        for index, entry in enumerate(getattr(file, key)):
            if later := entry.model_fields_set & _SINCE_VERSION_2:
                raise InvalidInputError(f"{key}[{index}].{min(later)}", "is not part of version 1")


def _validated(document: dict[str, Any]) -> _File:
    try:
        file = _File.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        parts = (f"[{part}]" if isinstance(part, int) else f".{part[:64]}" for part in first["loc"])
        reason = {
            "missing": "is missing",
            "extra_forbidden": f"is not part of version {document['version']}",
            "model_type": "must be an object",
        }.get(first["type"], first["msg"].removeprefix("Value error, "))
        field = "".join(parts).lstrip(".")
        raise InvalidInputError(field, reason.replace("Input should", "must")) from None
    if file.version == 1:
        _check_version_1(file)
    try:
        spec = Spec.parse(file.spec)
    except InvalidInputError as error:
        raise error.within("spec") from None
    if spec.seed is None:
        raise InvalidInputError("spec.seed", "is missing")
    outcome = LAWS[spec.outcome].fields[0]
    for index, entry in enumerate(file.history):
        if getattr(entry, outcome) is None:
            raise InvalidInputError(f"history[{index}].{outcome}", "is missing")

    models = _models(file.spec)
    if [sorted(model.get("prior", {})) for model in models] != list(map(sorted, file.prior_order)):
        raise InvalidInputError("prior_order", "must list the parameters of each model's prior")
    for model, names in zip(models, file.prior_order, strict=True):
        if names:
            model["prior"] = {name: model["prior"][name] for name in names}
    return file
