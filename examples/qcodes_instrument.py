"""Find a peak over two gate voltages with QCoDeS, in 40 readings instead of a full map.

Install qcodes and start `sfilter serve`, then run this [HOST:PORT]. The readings are also saved as
a QCoDeS run, in peak.db in the current folder.
"""

import sys
from contextlib import closing

from qcodes.dataset import Measurement, initialise_or_create_database_at, load_or_create_experiment
from qcodes.instrument_drivers.mock_instruments import (
    DummyInstrument,
    DummyInstrumentWithMeasurement,
)

from sfilter_client import Client

spec = {
    "outcome": "analog",
    "signal": "height * exp(-((ch1 - x0)**2 + (ch2 - y0)**2) / (2 * width**2))",
    "seed": 1,
    "prior": {
        "x0": {"uniform": [-1, 1]},
        "y0": {"uniform": [-1, 1]},
        "width": {"uniform": [0.1, 0.5]},
        "height": {"uniform": [0.5, 2]},
    },
    # Named as the source's parameters. No suggestion leaves these ranges.
    "settings": {gate: {"range": [-1, 1], "step": 0.001} for gate in ("ch1", "ch2")},
    "noise": {"sigma": {"log_uniform": [0.001, 0.1]}},
}

initialise_or_create_database_at("peak.db")
with (
    # Replace these two with your drivers.
    closing(DummyInstrument("dac", gates=["ch1", "ch2"])) as dac,
    closing(DummyInstrumentWithMeasurement("dmm", setter_instr=dac)) as dmm,
    Client(*sys.argv[1:]) as client,
):
    dmm.v2.noise = 0.02  # volts; the dummy's peak is at (0.1, 0.2) and 0.25 wide

    measurement = Measurement(load_or_create_experiment("peak", sample_name="dummy"))
    measurement.register_parameter(dac.ch1)
    measurement.register_parameter(dac.ch2)
    measurement.register_parameter(dmm.v2, setpoints=(dac.ch1, dac.ch2))

    with measurement.run() as saver:
        session = client.create_session(f"peak-{saver.dataset.guid}", spec)
        saver.dataset.add_metadata("sfilter_session", session.name)
        with session.loop(steps=40) as loop:
            for experiment in loop:
                for gate, volts in experiment.settings.items():
                    dac.parameters[gate].set(volts)
                # An instrument may round what it is given, so report what it really set.
                held = {gate: dac.parameters[gate].get() for gate in experiment.settings}
                value = dmm.v2.get()
                saver.add_result((dac.ch1, held["ch1"]), (dac.ch2, held["ch2"]), (dmm.v2, value))
                loop.observe(value=value, settings=held)
    estimate = session.estimate()

if not estimate.trusted:
    sys.exit("\n".join(["Not trusted.", *(each.message for each in estimate.warnings)]))
answer = estimate.answers[0]

for name in ("x0", "y0", "width"):
    print(f"{name} = {answer.mean[name]:.4f} +/- {answer.std[name]:.2g} V")
