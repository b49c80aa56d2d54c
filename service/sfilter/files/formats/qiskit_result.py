"""Qiskit's counts as JSON: `Result.to_dict()`, or the list of `ExperimentData.data()`."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sfilter.files.arrays import Array
from sfilter.files.text import CHUNK_SIZE, decode, streamed
from sfilter_api.errors import InvalidInputError

_START = re.compile(r"(ï»¿)?\s*(```\w*\s*)?(\[\s*)?\{(?!\\rtf)")
_MOST_BITS = 4096


def is_json(file: IO[bytes]) -> bool:
    with streamed(file) as text:
        return bool(_START.match(text.read(CHUNK_SIZE)))


def read(file: IO[bytes], labels: Sequence[str], source: str) -> list[Array]:
    """An array for each outcome, named by its bits, and for each key of the circuits' metadata.

    The spec's `labels` show how to write the bits, as the file may not.
    """
    document = json.loads(decode(file.read(), source, expected="JSON").content)
    results = document.get("results") if isinstance(document, dict) else document
    if not results or not isinstance(results, list):
        reason = "is JSON, but not Qiskit's Result.to_dict(), the only kind that is read"
        raise InvalidInputError(source, f"{reason}; save its counts as CSV")
    counts = [_counts(number, result) for number, result in enumerate(results, 1)]
    headers = [result.get("header") or result for result in results]
    metadata = [dict(header.get("metadata") or {}) for header in headers]
    width = min(max(int(header.get("memory_slots", 0)) for header in headers), _MOST_BITS)
    spelt = {bits: x for x in labels if re.fullmatch("[01]+", bits := x.replace(" ", ""))}
    outcomes = sorted({0, 1}.union(*counts))
    width = max(width or max(map(len, spelt), default=1), outcomes[-1].bit_length())

    def array(name: str, entries: Sequence[Any], key: object, default: object = None) -> Array:
        return Array(name, (len(entries),), partial(_gathered, entries, key, default), ("circuit",))

    totals = [
        {"shots": x.get("shots", own.total())} for x, own in zip(results, counts, strict=True)
    ]
    arrays = [array("shots", totals, "shots")]
    for outcome in outcomes:
        bits = f"{outcome:0{width}b}"
        binary = [("zeros", "ones")[outcome]] if len(outcomes) == 2 else []
        aliases = (hex(outcome), bits, *binary)
        arrays.append(replace(array(spelt.get(bits, bits), counts, outcome, 0), aliases=aliases))
    for key in dict.fromkeys(key for own in metadata for key in own if key != "shots"):
        varies = any(own.get(key) != metadata[0].get(key) for own in metadata)
        arrays.append(replace(array(key, metadata, key), is_coordinate=varies))
    return arrays


def _counts(number: int, result: Any) -> Counter[int]:
    if not isinstance(result, dict) or "counts" not in (data := result.get("data", result)):
        raise ValueError(f"result {number} has no counts")
    if result.get("success") is False:
        raise ValueError(f"result {number} did not succeed")
    counts: Counter[int] = Counter()
    for key, count in data["counts"].items():
        if not re.fullmatch(r"0x[\da-fA-F]{1,1024}|[01][01 ]{0,4095}", key):
            raise ValueError(f"result {number} has the outcome {key!r:.40}, which is not bits")
        counts[int(key, 16) if "x" in key else int(key.replace(" ", ""), 2)] += count
    return counts


def _gathered(entries: Sequence[Any], key: object, default: object) -> NDArray[Any]:
    return np.fromiter((entry.get(key, default) for entry in entries), object)
