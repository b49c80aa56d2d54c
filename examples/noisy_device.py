"""Trotter steps on a noisy device, whose contrast, bias and decay are learned with the energies.

Needs the `ibm` extra for the fake device. With "ibm:NAME" it runs on hardware, at your cost.
"""

import sys

from qiskit.quantum_info import SparsePauliOp

from sfilter.estimator import Estimator
from sfilter_client.qiskit import Budget, ClosedLoop, PhaseEstimation, ProductFormula

hamiltonian = SparsePauliOp(["ZI", "XX"], [0.2, 0.3])
protocol = PhaseEstimation(ProductFormula(hamiltonian, max_depth=16), state="00")
loop = ClosedLoop(protocol, "fake_manila")
result = loop.run(Estimator(loop.spec(seed=1, shots=128)), Budget(steps=80, jobs=20), batch=4)
if not result.estimate.trusted:
    sys.exit("\n".join(["Not trusted.", *(each.message for each in result.estimate.warnings)]))

for name in ("E1", "E2"):
    level = result.answers[0][name]
    print(f"{name} = {level.value:.4f} +/- {level.std:.4f} (exact {level.exact:.4f})")
print(f"Trotter steps shift each by at most {protocol.shift_bound:.4f}")
answer = result.estimate.answers[0]
for name in ("contrast", "bias", "decay"):
    print(f"{name} = {answer.mean[name]:.3f} +/- {answer.std[name]:.3f}")
