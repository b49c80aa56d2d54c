"""A spec as TOML, to be read or pasted into a file."""

import json
import re
from collections.abc import Mapping
from typing import Any


def spec_text(spec: Mapping[str, Any]) -> str:
    """`spec` is from `Spec.to_dict`, and is shown in the words that users write."""
    plain, tables = {}, []
    for key, value in spec.items():
        if isinstance(value, dict):
            tables.append([f"[{key}]", *_pairs(value)])
        elif key == "candidates":
            tables += [[f"[[{key}]]", *_pairs(candidate)] for candidate in value]
        else:
            plain[key] = value
    return "\n\n".join("\n".join(lines) for lines in [_pairs(plain), *tables] if lines)


def _pairs(table: Mapping[str, Any]) -> list[str]:
    if isinstance(table.get("labels"), list):
        table = {"values": table["labels"]}
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_]+', key) else _inline(key)} = {_inline(value)}"
        for key, value in table.items()
        if value is not None
    ]


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        for word in ("any", "learn"):
            if value.get(word) is True:
                return f'"{word}"'
        return f"{{ {', '.join(_pairs(value))} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    # JSON's numbers and strings are TOML's, but for this one character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
