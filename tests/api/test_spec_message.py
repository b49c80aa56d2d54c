import json
from typing import Literal, get_args, get_origin

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel

from sfilter.spec import Spec
from sfilter_api.convert import enums
from sfilter_api.convert.spec import from_message, to_message
from sfilter_api.errors import InvalidInputError
from sfilter_api.v1 import spec_pb2

FULL = {
    "label": "Ω <b>",
    "subject": "q7",
    "units": {"t": "µs", "z": ""},
    "seed": 0,
    "shots": 3,
    "candidates": [
        {
            "name": "one",
            "weight": 2,
            "model": "formula",
            "p0": "z",
            "signal": "z",
            "periodic": ["z"],
            "printed_hedge": True,
            "prior": {
                "z": {"uniform": [0, 1]},
                "y": 0,
                "x": {"normal": [0, 2]},
                "w": {"beta": [1, 2]},
                "v": {"log_uniform": [1, 2], "near": [1.5, 0.1]},
                "u": "any",
            },
            "define": {"half": "z/2"},
            "probabilities": {"11": "half", "00": "rest"},
        }
    ],
    "signal": "",
    "outcome": "analog",
    "settings": {
        "recorded": {},
        "drive": {"range": [-1, 0], "step": 0.1},
        "theta": {"values": [0]},
        "basis": {"values": ["y", "00"]},
    },
    "noise": {"outliers": 0, "scatter": "learn", "sigma": {"log_uniform": [1, 2]}},
    "drift": {"z": {"rate": "learn", "tolerance": 0.1}},
    "tree": {"kind": "decision", "prune": False, "children": [{}, {"candidate": "one"}]},
    "filter": {
        "preset": "liu-west",
        "a": 0,
        "guard": False,
        "clusters": [1, 3],
        "mixture_floor": 0,
    },
    "design": {"strategy": "information", "per": "second", "theta": "none", "width_cap": 0},
    "stop": {"precision": {"z": 1e-3, "a": 1}, "shots": 2**62},
}


def over_the_wire(table):
    return from_message(spec_pb2.Spec.FromString(to_message(table).SerializeToString()))


def leaves_of(annotation):
    if get_origin(annotation) is Literal or not get_args(annotation):
        return [annotation]
    return [leaf for argument in get_args(annotation) for leaf in leaves_of(argument)]


def test_the_message_has_exactly_the_fields_of_the_spec():
    waiting, seen = [(Spec, spec_pb2.Spec.DESCRIPTOR)], set()
    while waiting:
        model, descriptor = waiting.pop()
        seen.add(model)
        assert set(model.model_fields) == set(descriptor.fields_by_name), model
        for name, info in model.model_fields.items():
            field = descriptor.fields_by_name[name]
            assert field.is_repeated or field.has_presence or field.enum_type, name
            for leaf in leaves_of(info.annotation):
                if get_origin(leaf) is Literal:
                    assert set(get_args(leaf)) == set(enums.words(field.enum_type).values())
                elif isinstance(leaf, type) and issubclass(leaf, BaseModel) and leaf not in seen:
                    inner = field.message_type
                    if inner.name.endswith("Entry"):
                        inner = inner.fields_by_name["value"].message_type
                    waiting.append((leaf, inner))
    assert len(seen) >= 7


def test_order_zeros_and_false_survive():
    sent, received = Spec.parse(FULL), Spec.parse(over_the_wire(FULL))
    assert received.model_dump_json() == sent.model_dump_json()
    assert list(received.candidates[0].prior) == ["z", "y", "x", "w", "v", "u"]
    assert received.outcome_labels == ("11", "00")
    assert received.settings["basis"].labels == ("y", "00")
    assert over_the_wire(sent.to_dict()) == sent.to_dict()


@pytest.mark.parametrize("robust", [True, False, ["stretch", "second_tone"], []], ids=str)
def test_robust_is_a_flag_or_a_list(robust):
    assert over_the_wire({"robust": robust}) == {"robust": robust or False}


def test_numpy_values_whole_floats_and_none_are_accepted():
    table = {
        "seed": np.int64(4),
        "shots": 8.0,
        "tree": None,
        "prior": {"x": {"uniform": np.arange(2)}},
    }
    assert over_the_wire(table) == {"seed": 4, "shots": 8, "prior": {"x": {"uniform": [0, 1]}}}


@pytest.mark.parametrize(
    "table",
    [
        {"modle": "rabi"},
        {"filter": {"particels": 10}},
        {"filter": {"particles": "many"}},
        {"filter": {"particles": True}},
        {"filter": {"preset": "best"}},
        {"filter": 3},
        {"prior": {"f": {"unifrom": [0, 1]}}},
        {"prior": {"f": [0, 1]}},
        {"prior": {"f": "1"}},
        {"prior": {"f": {"uniform": [0, "1"]}}},
        {"candidates": [{"name": "a"}, {"nmae": "b"}]},
        ["model"],
        {"outcome": "poisson"},
        {"settings": {"drive": [0, 1]}},
        {"settings": {"drive": {"rnage": [0, 1]}}},
        {"settings": {"drive": {"values": [1, "2"]}}},
        {"noise": "learn"},
        {"noise": {"outlier": 0.1}},
        {"noise": {"scatter": "lean"}},
        {"noise": {"scatter": [0, 1]}},
        {"noise": {"sigma": {"unifrom": [0, 1]}}},
        {"prior": {"f": "learn"}},
        {"noise": {"sigma": "any"}},
        {"noise": {"sigma": {"uniform": [0, 1], "near": [0, 1]}}},
        {"settings": {"basis": {"values": ["x", 2]}}},
        {"robust": "stretch"},
        {"robust": 1},
        {"robust": {"all": True}},
    ],
    ids=json.dumps,
)
def test_a_mistake_gets_the_same_words_as_in_process(table):
    assert str(refusal(to_message, table)) == str(refusal(Spec.parse, table))


@pytest.mark.parametrize(
    "table",
    [
        {"shots": 1.5},
        {"seed": 2**70},
        {"model": 3},
        {"periodic": "phi"},
        {"filter": {"clusters": []}},
        {"filter": {"guard": 7}},
        {"prior": {"f": {"uniform": [0, 1, 2]}}},
        {"prior": {"f": {"uniform": [0, 1], "normal": [0, 1]}}},
        {"stop": {"precision": 0.1}},
        {"signal": 1},
        {"subject": 7},
        {"units": {"t": 1}},
        {"probabilities": {"0": 0.5}},
        {"prior": {"f": {"uniform": [0, 1], "near": 0.5}}},
        {"robust": [1]},
        {"settings": ["drive"]},
        {"settings": {"drive": {"values": []}}},
        {"settings": {"drive": {"range": [0]}}},
        {"settings": {"drive": None}},
        {"noise": {"scatter": True}},
        {"noise": {"scatter": {"learn": True, "fixed": 0}}},
    ],
    ids=json.dumps,
)
def test_a_mistake_names_the_same_field_as_in_process(table):
    assert refusal(to_message, table).field == refusal(Spec.parse, table).field


@pytest.mark.parametrize(
    "table",
    [
        {"settings": {"t": {}}},
        {"robust": ["strech"]},
        {"settings": {"drive": {"range": [0, 0]}}},
        {"settings": {"drive": {"range": [0, 1], "step": 0.0}}},
        {"settings": {"drive": {"values": [float("nan")]}}},
        {"settings": {f"x{number}": {} for number in range(9)}},
        {"noise": {"scatter": {}}},
        {"subject": "q\n7"},
        {"subject": "q" * 65},
        {"outcome": "iq", "settings": {"Q": {}}},
        {"units": {"t": "s" * 33}},
        {"probabilities": {" 0": "rest"}},
        {"settings": {"basis": {"values": ["x", "x"]}}},
        {"settings": {"basis": {"values": ["x", ""]}}},
        {"prior": {"f": {"near": [0, 1]}}},
        {"prior": {"f": {"fixed": 0, "near": [0, 1]}}},
        {"prior": {"f": {"any": True, "near": [0, 1]}}},
        {"prior": {"f": {"uniform": [0, 1], "near": [0.5, 0]}}},
        {"drift": {"f": {"rate": 1, "tolerance": 0.0}}},
        {"noise": {"scatter": {"learn": False}}},
    ],
    ids=json.dumps,
)
def test_a_mistake_that_the_server_judges_reaches_it(table):
    assert str(refusal(Spec.parse, over_the_wire(table))) == str(refusal(Spec.parse, table))


def refusal(convert, table):
    with pytest.raises(InvalidInputError) as caught:
        convert(table)
    return caught.value


def test_a_table_that_contains_itself_is_refused():
    node = {"kind": "mixture"}
    node["children"] = [node]
    assert str(refusal(to_message, {"tree": node})) == "tree: is nested too deeply"


def test_what_only_a_message_can_get_wrong():
    twice = spec_pb2.Spec(prior=[{"name": "f"}, {"name": "f"}])
    assert str(refusal(from_message, twice)) == "prior.f: is given twice"
    assert refusal(from_message, spec_pb2.Spec(filter={"preset": 77})).field == "filter.preset"
    both = spec_pb2.Spec(robust={"all": True, "only": ["stretch"]})
    assert refusal(from_message, both).field == "robust"
    newer = spec_pb2.Spec.FromString(b"\xf8\x07\x01")
    assert "newer version" in refusal(from_message, newer).reason


KEYS = st.sampled_from(
    ["prior", "filter", "tree", "children", "uniform", "seed", "model", "kind", 1]
)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


@given(st.dictionaries(KEYS, ANYTHING, max_size=2))
def test_any_table_is_converted_or_refused_by_field(table):
    try:
        message = to_message(table)
    except InvalidInputError as error:
        assert error.field
    else:
        assert to_message(from_message(message)).SerializeToString() == message.SerializeToString()
