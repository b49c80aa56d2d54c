"""The spec as a dict and as a message, driven by the descriptors: a new key needs only the .proto.

A few shapes differ between the two. A list of `…Entry` messages is a table that keeps its order,
the messages in `_PAIRS` are lists of two numbers, a plain number, "any" or "learn" stands for a
prior, `values` of text are `labels`, and `robust` is a flag or a list. Values are checked only for
their type here; `sfilter.spec.Spec` judges the rest.
"""

from collections.abc import Mapping, MutableSequence
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.unknown_fields import UnknownFieldSet

from sfilter_api import scalars
from sfilter_api.convert import enums
from sfilter_api.errors import (
    NOT_A_NOISE_LEVEL,
    NOT_A_PRIOR,
    NOT_DEPARTURES,
    UNNAMED_DISTRIBUTION,
    InvalidInputError,
    LimitError,
    unknown_name,
)
from sfilter_api.limits import MAX_SPEC_BYTES
from sfilter_api.v1 import spec_pb2

_PAIRS = {"Range", "Normal", "Beta"}
# On the wire an empty list is an absent one, which would turn a mistake into the default.
_NEVER_EMPTY = {"clusters", "values"}
# Far above any valid tree, and below the nesting at which protobuf refuses to parse.
_MAX_NESTING = 48
_SCALARS = {
    FieldDescriptor.TYPE_DOUBLE: scalars.number,
    FieldDescriptor.TYPE_INT64: scalars.whole,
    FieldDescriptor.TYPE_BOOL: scalars.flag,
    FieldDescriptor.TYPE_STRING: scalars.text,
}


def to_message(spec: Mapping[str, Any]) -> spec_pb2.Spec:
    message = spec_pb2.Spec()
    _fill(message, spec, "", 0)
    return message


def from_message(message: spec_pb2.Spec) -> dict[str, Any]:
    if message.ByteSize() > MAX_SPEC_BYTES:
        raise LimitError(f"a spec takes at most {MAX_SPEC_BYTES} bytes")
    table: dict[str, Any] = _read(message, "")
    return table


def _child(path: str, key: object) -> str:
    return f"{path}.{key!s:.64}".lstrip(".")


def _is_table(field: Any) -> bool:
    return field.message_type is not None and field.message_type.name.endswith("Entry")


def _is_list(held: object) -> bool:
    """Judged by what a field holds: protobuf 4 has no `is_repeated`, and 7 has no `label`."""
    return isinstance(held, MutableSequence)


def _as_table(path: str, value: object) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise InvalidInputError(path or "spec", f"must be a table, not {value!r:.40}")
    return value


def _fill(message: Any, value: object, path: str, depth: int) -> None:
    descriptor = message.DESCRIPTOR
    if depth > _MAX_NESTING:
        raise InvalidInputError(path.partition(".")[0], "is nested too deeply")
    message.SetInParent()
    if descriptor.name == "SettingSpec":
        value = scalars.with_labels(value)
    if descriptor.name in _PAIRS:
        pair = scalars.items(path, value)
        if len(pair) != 2:
            raise InvalidInputError(path, f"must have 2 items, not {len(pair)}")
        for index, field in enumerate(descriptor.fields):
            setattr(message, field.name, scalars.number(f"{path}[{index}]", pair[index]))
    elif descriptor.name == "NoiseLevelSpec" and isinstance(value, str):
        if value != "learn":
            raise InvalidInputError(path, f"{NOT_A_NOISE_LEVEL}, not {value!r:.40}")
        message.learn = True
    elif descriptor.name == "DistributionSpec" and isinstance(value, str):
        if value != "any":
            raise InvalidInputError(path, f"{NOT_A_PRIOR}, not {value!r:.40}")
        message.any = True
    elif descriptor.name == "RobustSpec":
        if isinstance(value, bool):
            message.all = value
        elif isinstance(value, list | tuple):
            message.only.extend(scalars.text(path, name) for name in value)
        else:
            raise InvalidInputError(path, f"{NOT_DEPARTURES}, not {value!r:.40}")
    elif "fixed" in descriptor.fields_by_name and not isinstance(value, Mapping):
        if isinstance(value, list | tuple):
            raise InvalidInputError(path, UNNAMED_DISTRIBUTION)
        message.fixed = scalars.number(path, value)
    else:
        for key, item in _as_table(path, value).items():
            if key not in (fields := descriptor.fields_by_name.keys()):
                raise InvalidInputError(_child(path, key), unknown_name("key", str(key), fields))
            if item is None:
                continue
            field = descriptor.fields_by_name[key]
            if (oneof := field.containing_oneof) and message.WhichOneof(oneof.name):
                choices = ", ".join(choice.name for choice in oneof.fields)
                raise InvalidInputError(path, f"give only one of {choices}")
            _fill_field(message, field, item, _child(path, key), depth + 1)


def _fill_field(message: Any, field: Any, value: object, path: str, depth: int) -> None:
    target = getattr(message, field.name)
    if _is_table(field):
        value_field = field.message_type.fields_by_name["value"]
        for name, item in _as_table(path, value).items():
            entry = target.add(name=scalars.text(_child(path, name), name))
            _fill_field(entry, value_field, item, _child(path, name), depth)
    elif _is_list(target):
        items = scalars.items(path, value)
        if not items and field.name in _NEVER_EMPTY:
            raise InvalidInputError(path, "must have at least 1 item")
        for index, item in enumerate(items):
            if field.message_type:
                _fill(target.add(), item, f"{path}[{index}]", depth)
            else:
                target.append(_scalar(field, item, f"{path}[{index}]"))
    elif field.message_type:
        _fill(target, value, path, depth)
    else:
        setattr(message, field.name, _scalar(field, value, path))


def _scalar(field: Any, value: object, path: str) -> object:
    if field.enum_type:
        return enums.to_number(path, field.enum_type, value)
    return _SCALARS[field.type](path, value)


def _read(message: Any, path: str) -> Any:
    if len(UnknownFieldSet(message)):
        raise InvalidInputError(path or "spec", "has a key from a newer version of sfilter")
    if message.DESCRIPTOR.name in _PAIRS:
        return [getattr(message, field.name) for field in message.DESCRIPTOR.fields]
    if message.DESCRIPTOR.name == "RobustSpec":
        if message.only and message.HasField("all"):
            raise InvalidInputError(path, "give only one of all, only")
        return list(message.only) or message.all
    return {
        field.name: _read_field(field, value, _child(path, field.name))
        for field, value in message.ListFields()
    }


def _read_field(field: Any, value: Any, path: str) -> Any:
    if _is_table(field):
        value_field = field.message_type.fields_by_name["value"]
        table = {}
        for entry in value:
            if entry.name in table:
                raise InvalidInputError(_child(path, entry.name), "is given twice")
            table[entry.name] = _read_one(value_field, entry.value, _child(path, entry.name))
        return table
    if _is_list(value):
        return [_read_one(field, item, f"{path}[{index}]") for index, item in enumerate(value)]
    return _read_one(field, value, path)


def _read_one(field: Any, value: Any, path: str) -> Any:
    if field.message_type:
        return _read(value, path)
    return enums.to_word(path, field.enum_type, value) if field.enum_type else value
