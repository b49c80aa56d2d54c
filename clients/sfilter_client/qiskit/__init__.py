"""Closed loops on Qiskit. docs/qiskit.md is the manual.

loop = ClosedLoop(PhaseEstimation("0.3*ZI + 0.2*XX", state="00"), "aer")
session = client.create_session("mine", loop.spec(), exist_ok=True)
print(loop.run(session, Budget(steps=200)).answers[0])

chip = ChipLoop(T1Estimation(), "fake_torino")
print(chip.run(chip.group(client, "monday", precision="5%")).qubits[0])
"""

# ruff: noqa: E402 (a missing extra is named before anything needs it)

from sfilter_client.qiskit._errors import BackendError, require_extra

require_extra("qiskit", "running circuits", "qiskit", "qiskit_aer")

from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit._loop import ClosedLoop, Result
from sfilter_client.qiskit.chip._coherence import RamseyEstimation, T1Estimation
from sfilter_client.qiskit.chip._layout import Layout
from sfilter_client.qiskit.chip._loop import ChipLoop, ChipResult
from sfilter_client.qiskit.chip._results import Measured, QubitResult
from sfilter_client.qiskit.circuits._evolutions import (
    ExactEvolution,
    ProductFormula,
    RepeatedCircuit,
)
from sfilter_client.qiskit.circuits._gaps import GapEstimation
from sfilter_client.qiskit.circuits._phase import PhaseEstimation
from sfilter_client.qiskit.circuits._protocol import Answer, Protocol, Quantity

__all__ = [
    "Answer",
    "BackendError",
    "Budget",
    "ChipLoop",
    "ChipResult",
    "ClosedLoop",
    "ExactEvolution",
    "GapEstimation",
    "Layout",
    "Measured",
    "PhaseEstimation",
    "ProductFormula",
    "Protocol",
    "Quantity",
    "QubitResult",
    "RamseyEstimation",
    "RepeatedCircuit",
    "Result",
    "T1Estimation",
    "Usage",
]
