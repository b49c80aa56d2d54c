"""A state as bytes, so that a restart need not replay the whole log.

The layout is a magic word, a SHA-256 of the rest, the length of a JSON header, the header, and
the arrays as little-endian numbers. Version 2 is migrated. A snapshot that does not match a known
version, its spec or its log is refused, and the log is replayed.
"""

import hashlib
import io
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from sfilter.estimator import snapshot_v2
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.guide import Guide
from sfilter.estimator.state import State, Table, Tracking
from sfilter.estimator.track import Track
from sfilter.estimator.tracking.beliefs import with_average
from sfilter.inference.average import ModelAverage
from sfilter.inference.departures.selection import Member
from sfilter.inference.guard import Health
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.tracking.belief import Belief
from sfilter.inference.smc.tracking.flicker import Flicker
from sfilter.inference.structure.tree import Context, Node
from sfilter.models.scale import Scale
from sfilter.outcomes.history import History
from sfilter.outcomes.rows import Rows
from sfilter_api.errors import SfilterError
from sfilter_api.values import Observation, TracePoint

VERSION = 3
_MAGIC = b"sfilter-snapshot"
# A snapshot names nothing but these, so reading one runs no other code.
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(State, ModelAverage, Node, Context, Population, Health, TracePoint, Table),
        *(Tracking, Belief, Flicker, Track, Rows, Guide, Member, Scale),
    )
}
_RECORDS.update(tuple=lambda *items: items, dict=lambda *x: dict(x), History=History.of)


class SnapshotError(SfilterError):
    """The snapshot cannot be used; restore without it."""


def encode(parts: Assembly, state: State, latest: Sequence[Observation]) -> bytes:
    """`latest` holds the last observation, if there is one."""
    rows, arrays = state.history.rows, list[Any]()
    header = {
        "version": VERSION,
        "source": _source(parts, parts.form.rows(latest) if state.tracking else rows),
        # With the seed, this count is the state of every generator.
        "observations": state.history.length,
        "impossible": np.flatnonzero(rows.powers == 0).tolist(),
    }
    # The log has a constant filter's rows, and a tracking filter's average is only a view.
    left_out: dict[str, Any] = {"average" if state.tracking else "history": None}
    text = json.dumps(header | {"state": _outline(state._replace(**left_out), arrays)}).encode()
    body, digest = [len(text).to_bytes(8, "little"), text, *arrays], hashlib.sha256()
    for piece in body:
        digest.update(piece)
    return b"".join([_MAGIC, digest.digest(), *body])


def decode(
    parts: Assembly, snapshot: bytes, history: Sequence[Observation], start: int = 0
) -> State:
    """The state after as many rows as the snapshot had seen. The history begins at row `start`."""
    try:
        return _decode(parts, snapshot, history, start)
    except (LookupError, TypeError, ValueError) as error:
        raise SnapshotError("the snapshot has an unknown layout") from error


def _decode(parts: Assembly, snapshot: bytes, history: Sequence[Observation], start: int) -> State:
    body = snapshot[len(_MAGIC) + 32 :]
    if snapshot[: len(_MAGIC) + 32] != _MAGIC + hashlib.sha256(body).digest():
        raise SnapshotError("the snapshot is damaged")
    end = 8 + int.from_bytes(body[:8], "little")
    header = json.loads(body[8:end])
    if header["version"] not in (2, VERSION):
        raise SnapshotError(f"the snapshot has version {header['version']}, not {VERSION}")
    count = header["observations"] - start
    is_covered = 0 <= count <= len(history)
    rows = parts.form.rows(history[max(0, count - 1) if parts.drifting else 0 : max(0, count)])
    if is_covered and not parts.drifting:
        rows.powers[header["impossible"]] = 0
    if not is_covered or _source(parts, rows) != header["source"]:
        raise SnapshotError("the snapshot belongs to another spec or log")
    records = _RECORDS | (snapshot_v2.records(parts) if header["version"] == 2 else {})
    state: State = _built(header["state"], io.BytesIO(body[end:]), records)
    return (
        with_average(parts.at(state.scale), state)
        if state.tracking
        else state._replace(history=History.of(rows))
    )


def _source(parts: Assembly, rows: Rows) -> str:
    spec = json.dumps([parts.spec.to_dict(), parts.parameters], sort_keys=True).encode()
    numbers = np.column_stack([rows.settings, rows.outcomes, rows.powers]).astype("<f8", copy=False)
    return hashlib.sha256(spec + numbers.tobytes()).hexdigest()


def _outline(value: Any, arrays: list[Any]) -> Any:
    """The value as JSON, with a list for each record or array, whose numbers go to `arrays`."""
    if isinstance(value, np.ndarray):
        kind = f"<{value.dtype.kind}8"
        arrays.append(np.ascontiguousarray(value, kind))
        return [kind, *value.shape]
    if isinstance(value, History):
        return ["History", _outline(value.rows, arrays), value.start]
    if isinstance(value, dict) and all(isinstance(key, int) for key in value):
        return ["dict", *(_outline(pair, arrays) for pair in value.items())]
    if is_dataclass(value) or isinstance(value, tuple):
        items = [getattr(value, x.name) for x in fields(value)] if is_dataclass(value) else value
        return [type(value).__name__, *(_outline(each, arrays) for each in items)]
    return value.item() if isinstance(value, np.generic) else value


def _built(outline: Any, numbers: io.BytesIO, records: Mapping[str, Any]) -> Any:
    if not isinstance(outline, list):
        return outline
    kind, *items = outline
    if kind in ("<f8", "<i8"):
        return (
            np.frombuffer(numbers.read(8 * math.prod(items)), kind).reshape(items).astype(kind[1:])
        )
    return records[kind](*(_built(each, numbers, records) for each in items))
