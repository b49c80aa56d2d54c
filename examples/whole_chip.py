"""T1 of every qubit of a chip to 5%, in this process, with all qubits in each circuit.

Needs the `ibm` extra for the fake device. Try "fake_torino", and give a file name for a picture.
"""

import sys

from sfilter.estimator import Estimator
from sfilter.plots import save_chip_plot
from sfilter_client.qiskit import Budget, ChipLoop, T1Estimation

loop = ChipLoop(T1Estimation(), "fake_manila", qubits="all")
sessions = {qubit: Estimator(spec) for qubit, spec in loop.specs(seed=1, precision="5%").items()}
result = loop.run(sessions, Budget(steps=60))

for number, qubit in result.qubits.items():
    if qubit.trusted:
        t1 = qubit["T1"]
        print(f"q{number} = {t1.value:.1f} +/- {t1.std:.1f} us (reported {qubit.reported:.1f})")
    else:
        print(f"q{number} is not trusted: {qubit.reason or 'its estimate is in doubt'}")
    for warning in qubit.warnings:
        print(f"  {warning.code}: {warning.message}")
if len(sys.argv) > 1:
    save_chip_plot(result, sys.argv[1])
