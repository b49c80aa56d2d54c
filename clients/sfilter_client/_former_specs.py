"""Specs as an earlier run or release of the Qiskit client wrote them, so that sessions resume."""

import re
from collections.abc import Mapping
from typing import Any

# The label that `ClosedLoop.spec` gives a protocol, with the fingerprint of its system.
_LABEL = re.compile(r"(rge|phase) on .* #[0-9a-f]{12}", re.DOTALL)
_QUBIT_LABEL = re.compile(r"(t1|ramsey) of qubit \d+ on .* #[0-9a-f]{12}", re.DOTALL)
# In a label, it says that `stop.observations` is the first run's budget, and no rule of the user's.
_ON_A_BUDGET = ", on a budget"


def is_qiskit_spec(spec: Mapping[str, Any]) -> bool:
    """Anyone else must get exactly what they asked for."""
    return any(each.fullmatch(_label(spec)) for each in (_LABEL, _QUBIT_LABEL))


def is_on_a_budget(label: str) -> bool:
    return is_qiskit_spec({"label": label}) and label.rpartition(" #")[0].endswith(_ON_A_BUDGET)


def budget_of(spec: Mapping[str, Any]) -> int | None:
    return spec.get("stop", {}).get("observations") if is_on_a_budget(_label(spec)) else None


def with_budget(spec: Mapping[str, Any], steps: int | None) -> dict[str, Any]:
    """With these steps, or none, in the place of its budget. A limit of the user's own stays."""
    stop = dict(spec.get("stop") or {})
    if not budget_of(spec) and (not steps or stop.get("observations")):
        return dict(spec)
    title, _, fingerprint = _label(spec).rpartition(" #")
    label = f"{title.removesuffix(_ON_A_BUDGET)}{_ON_A_BUDGET if steps else ''} #{fingerprint}"
    return {**spec, "label": label, "stop": stop | {"observations": steps}}


def former_specs(spec: Mapping[str, Any], stored: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The forms in which an earlier run, whose spec is `stored`, may have asked for `spec`."""
    same = with_budget(spec, budget_of(stored))
    if not (label := _LABEL.fullmatch(_label(spec))):
        return [same, former_qubit_spec(same) or same]
    return [same, same | (_gap_estimation(same) if label[1] == "rge" else _phase_estimation(same))]


def former_qubit_spec(spec: Mapping[str, Any]) -> dict[str, Any] | None:
    """It had no keys for a verdict, and other names for its goals. None if it is no qubit's."""
    if spec.get("robust") is not True or not _QUBIT_LABEL.fullmatch(_label(spec)):
        return None
    former = {x: y for x, y in spec.items() if x not in ("robust", "accept", "subject", "units")}
    design, names = spec.get("design", {}), {"T1": "log_T1", "T2": "log_T2", "detuning": "f"}
    return former | {
        "derived": {x: y for x, y in spec.get("derived", {}).items() if x != "detuning"},
        "design": {**design, "goal": [names.get(x, x) for x in design.get("goal", ())]},
    }


def _label(spec: Mapping[str, Any]) -> str:
    return label if isinstance(label := spec.get("label"), str) else ""


def _gap_estimation(spec: Mapping[str, Any]) -> dict[str, Any]:
    """Its levels began a thousandth of the window below zero."""
    prior = dict(spec.get("prior", {}))
    for name, distribution in prior.items():
        match distribution:
            case {"uniform": [0, width]} if name.startswith("lambda"):
                prior[name] = {"uniform": [-1e-3 * width, width]}
    return {"prior": prior}


def _phase_estimation(spec: Mapping[str, Any]) -> dict[str, Any]:
    """It had no goal."""
    return {"design": {key: x for key, x in spec.get("design", {}).items() if key != "goal"}}
