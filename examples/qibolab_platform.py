"""Calibrate a qubit's pi amplitude through Qibolab, and measure T1 with the new pulse.

    pip install . qibolab==0.2.17 qutip
    python examples/qibolab_platform.py FOLDER

This takes about a minute on Qibolab's emulator. Only if the amplitude is trusted does it go into
the platform, and into FOLDER/parameters.json. For your own, use `qibolab.create_platform(name)`
in the place of `emulated_platform()`, and give T1 its range.
"""

import sys
import tomllib
from pathlib import Path

import qibolab as ql
from qibolab.instruments.emulator import DriveEmulatorConfig, EmulatorController, HamiltonianConfig

from sfilter import Estimator
from sfilter.spec.templates import template

QUBIT = 0


def emulated_platform():
    """A transmon with a T1 of 0.8 us, since long waits are slow to emulate, and a stale RX."""
    ql.ConfigKinds.extend([DriveEmulatorConfig, HamiltonianConfig])
    qubit = ql.Qubit.default(QUBIT, channels=["drive", "acquisition"])
    transmon = {"frequency": 4.5e9, "anharmonicity": -250e6, "t1": {(0, 1): 800, (1, 2): 400}}
    configs = {
        "hamiltonian": HamiltonianConfig(transmon_levels=3, qubits={QUBIT: transmon}),
        qubit.drive: DriveEmulatorConfig(frequency=4.5e9, rabi_frequency=60e6),
        qubit.acquisition: ql.AcquisitionConfig(delay=0, smearing=0),
    }
    rx = ql.Pulse(duration=40, amplitude=0.3, envelope=ql.Gaussian(rel_sigma=0.2))
    gates = {"RX": [(qubit.drive, rx)], "MZ": [(qubit.acquisition, ql.Acquisition(duration=1))]}
    parameters = ql.Parameters(configs=configs, native_gates={"single_qubit": {QUBIT: gates}})
    channels = {qubit.drive: ql.IqChannel(), qubit.acquisition: ql.AcquisitionChannel()}
    emulator = EmulatorController(address="", channels=channels)
    return ql.Platform("emulated", parameters, {"emulator": emulator}, {QUBIT: qubit})


def zeros_after(platform, shots, amplitude=None, wait=0.0):
    """Play RX, at this amplitude if one is given, wait so many us, and count the zeros."""
    natives = platform.natives.single_qubit[QUBIT]
    ((drive, rx),) = natives.RX()
    if amplitude is not None:
        rx = rx.model_copy(update={"amplitude": amplitude})
    sequence = ql.PulseSequence([(drive, rx), (drive, ql.Delay(duration=round(1000 * wait)))])
    sequence |= natives.MZ()
    results = platform.execute(
        [sequence],
        nshots=shots,
        acquisition_type=ql.AcquisitionType.DISCRIMINATION,
        averaging_mode=ql.AveragingMode.SINGLESHOT,
    )
    (bits,) = results.values()
    return int((bits == 0).sum())


def calibrate(spec, measure):
    """The value of the spec's goal. A result that is not trusted ends the script."""
    estimator, done = Estimator(spec), False
    while not done:
        experiment = estimator.suggest()
        done = estimator.observe(experiment, zeros=measure(experiment)).done
    estimate, (goal,) = estimator.estimate(), spec["design"]["goal"]
    if not estimate.trusted:
        sys.exit("\n".join([f"{goal} is not trusted.", *(x.message for x in estimate.warnings)]))
    value, std = estimate.answers[0].mean[goal], estimate.answers[0].std[goal]
    print(f"{goal} = {value:.4f} +/- {std:.2g} {spec['units'][goal]}")
    return value


rabi = tomllib.loads(template("rabi"))
rabi["stop"]["precision"] = {"pi_drive": 0.002}

t1 = tomllib.loads(template("t1"))
t1["prior"]["T1"] = {"log_uniform": [0.05, 5]}
t1["design"] |= {"t_max": 4, "t_step": 0.001}
t1["stop"]["precision"] = {"T1": 0.05}

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "emulated")
folder.mkdir(exist_ok=True)
platform = emulated_platform()
platform.connect()
try:
    pi = calibrate(rabi, lambda e: zeros_after(platform, e.shots, amplitude=e.settings["drive"]))
    platform.update({f"native_gates.single_qubit.{QUBIT}.RX.0.1.amplitude": pi})
    platform.dump(folder)
    calibrate(t1, lambda e: zeros_after(platform, e.shots, wait=e.t))
finally:
    platform.disconnect()
