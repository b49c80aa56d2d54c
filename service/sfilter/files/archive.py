"""A whole session as one JSON file. docs/cli.md describes the format."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StrictBool, ValidationError, WrapValidator

from sfilter.files.row_limit import check_archive
from sfilter.files.text import decode, line_at, opened
from sfilter.outcomes import LAWS
from sfilter.spec import Number, Spec, Whole
from sfilter_api.archive import SessionArchive
from sfilter_api.errors import InvalidInputError
from sfilter_api.sessions import IQ_PROTOCOL, protocol_of_rows
from sfilter_api.values import Experiment, Observation

_FORMAT = "sfilter-session"
_VERSION = 3
_SINCE_VERSION = {
    2: {"with_next", "settings", "photons", "value", "error", "clock"},
    3: {"i", "q", "counts"},
}
# The order of these tables of a model shapes the results, and JSON tools feel free to sort keys.
_ORDERS = {"prior_order": "prior", "label_order": "probabilities"}
_EXPECTED = "the JSON that 'sfilter sessions export' writes"

_Count = Annotated[Whole, Field(ge=0, lt=2**63)]
_NumberOrLabel = Annotated[
    Number, WrapValidator(lambda value, number: value if isinstance(value, str) else number(value))
]


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Settings(_Entry):
    t: Number
    theta: Number
    shots: _Count
    settings: dict[str, _NumberOrLabel] = {}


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
    i: Number | None = None
    q: Number | None = None
    counts: dict[str, _Count] | None = None

    def observation(self) -> Observation:
        fields = vars(self).copy()
        i, q = fields.pop("i"), fields.pop("q")
        if i is not None:
            fields["value"] = complex(i, q)
        return Observation(**fields)


class _File(_Entry):
    format: str
    version: Whole
    name: str
    spec: dict[str, Any]
    prior_order: list[list[str]]
    label_order: list[list[str]] = []
    suggested: _Count
    outstanding: list[_Experiment]
    history: list[_Observation]


def archive_lines(archive: SessionArchive) -> Iterator[str]:
    """ASCII JSON with an observation to a line. Every float keeps all of its bits.

    Version 3 is written only for rows that need it, so that an earlier release reads the others.
    """
    version = _VERSION if protocol_of_rows(archive.spec)[0] >= IQ_PROTOCOL else 2
    header = {
        "format": _FORMAT,
        "version": version,
        "name": archive.name,
        "spec": archive.spec,
        **{key: _names(archive.spec, table) for key, table in _orders(version).items()},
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
        history=[entry.observation() for entry in file.history],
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
    if isinstance(fields.get("value"), complex):
        point = fields.pop("value")
        fields |= {"i": point.real, "q": point.imag}
    return fields


def _models(spec: dict[str, Any]) -> list[dict[str, Any]]:
    return list(spec.get("candidates") or [spec])


def _orders(version: int) -> dict[str, str]:
    return _ORDERS if version >= 3 else {"prior_order": "prior"}


def _names(spec: dict[str, Any], table: str) -> list[list[str]]:
    return [list(model.get(table, {})) for model in _models(spec)]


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


def _check_version(file: _File) -> None:
    reason = f"is not part of version {file.version}"
    if file.version < 3 and "label_order" in file.model_fields_set:
        raise InvalidInputError("label_order", reason)
    later = {key for since, keys in _SINCE_VERSION.items() if since > file.version for key in keys}
    for key in ("outstanding", "history"):
        for index, entry in enumerate(getattr(file, key)):
            if found := entry.model_fields_set & later:
                raise InvalidInputError(f"{key}[{index}].{min(found)}", reason)


def _check_outcomes(file: _File, outcome: str) -> None:
    needed = ("i", "q") if outcome == "iq" else LAWS[outcome].fields[:1]
    foreign = ("value",) if outcome == "iq" else ("i", "q")
    for index, entry in enumerate(file.history):
        for key in needed:
            if getattr(entry, key) is None:
                raise InvalidInputError(f"history[{index}].{key}", "is missing")
        # These become one field, so the server could not tell that one too many was given.
        for key in foreign:
            if getattr(entry, key) is not None:
                reason = f'is not part of a row with outcome = "{outcome}"'
                raise InvalidInputError(f"history[{index}].{key}", reason)


def _restore_orders(file: _File) -> None:
    for key, table in _orders(file.version).items():
        orders = getattr(file, key)
        if list(map(sorted, _names(file.spec, table))) != list(map(sorted, orders)):
            raise InvalidInputError(key, f"must list the names in each model's {table}")
        for model, names in zip(_models(file.spec), orders, strict=True):
            if names:
                model[table] = {name: model[table][name] for name in names}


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
    _check_version(file)
    try:
        spec = Spec.parse(file.spec)
    except InvalidInputError as error:
        raise error.within("spec") from None
    if spec.seed is None:
        raise InvalidInputError("spec.seed", "is missing")
    _check_outcomes(file, spec.outcome)
    _restore_orders(file)
    return file
