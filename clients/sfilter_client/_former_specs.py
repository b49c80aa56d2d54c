"""Specs as an earlier release of the Qiskit client wrote them, so that its sessions resume."""

import re
from collections.abc import Mapping
from typing import Any

# The label that `ClosedLoop.spec` gives a protocol, with the fingerprint of its system.
_LABEL = re.compile(r"(rge|phase) on .* #[0-9a-f]{12}", re.DOTALL)
_QUBIT_LABEL = re.compile(r"(t1|ramsey) of qubit \d+ on .* #[0-9a-f]{12}", re.DOTALL)


def former_qiskit_spec(spec: Mapping[str, Any]) -> dict[str, Any] | None:
    """None for a spec of anyone else, who must get exactly what they asked for."""
    if spec.get("robust") is True and _QUBIT_LABEL.fullmatch(spec.get("label") or ""):
        return {**spec, "robust": None}
    if not (label := _LABEL.fullmatch(spec.get("label") or "")):
        return None
    former = _gap_estimation(spec) if label[1] == "rge" else _phase_estimation(spec)
    return {**spec, **former} if any(spec.get(key, {}) != former[key] for key in former) else None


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
