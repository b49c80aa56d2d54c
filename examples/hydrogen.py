"""Both eigenvalues of the hydrogen molecule's two-level Hamiltonian, with no server.

In a minimal basis the ground state mixes two configurations: both electrons in the bonding
orbital (0) or both in the antibonding one (1). The coefficients are electronic energies in
hartree, near the equilibrium bond length.
"""

import sys

from sfilter.estimator import Estimator
from sfilter_client.qiskit import ClosedLoop, PhaseEstimation

# The state 0 is 99% ground state. An equal superposition shows both levels.
loop = ClosedLoop(PhaseEstimation("-1.0411*I - 0.7959*Z + 0.1809*X", state="+"))
result = loop.run(Estimator(loop.spec(seed=1, precision=1e-8)))
if not result.estimate.trusted:
    sys.exit("\n".join(["Not trusted.", *(each.message for each in result.estimate.warnings)]))

for name in ("E1", "E2"):
    level = result.answers[0][name]
    print(f"{name} = {level.value:.9f} +/- {level.std:.1g} hartree (exact {level.exact:.9f})")
