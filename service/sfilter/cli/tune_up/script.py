"""From raw IQ points to a benchmarked gate. Copy this file, and give it your `Instrument`."""

import math
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from random import Random
from typing import Any, NamedTuple

from sfilter.cli.tune_up.pulses import Cliffords, Instrument, Program, Pulse, Tone, Wait
from sfilter.spec.templates import template
from sfilter_client import Client, Discriminator, Estimate, Experiment, SfilterError


class Goal(NamedTuple):
    """A value is measured until `BARS` error bars fit into its tolerance."""

    unit: str
    tolerance: float
    is_relative: bool = False


GOALS = {
    "f_resonator": Goal("MHz", 0.1),
    "f_line": Goal("MHz", 0.5),
    "pi_drive": Goal("of full scale", 0.03, is_relative=True),
    "anharmonicity": Goal("MHz", 5),
    "f_qubit": Goal("MHz", 0.005),
    "T1": Goal("us", 0.1, is_relative=True),
    "beta0": Goal("ns", 0.005),
    "pulse_error": Goal("rad", 0.002),
    "clifford_error": Goal("per Clifford", 0.15, is_relative=True),
    "leak": Goal("per Clifford", 0.3, is_relative=True),
}
# A pulse on a known line has no detuning or second tone, and the benchmark's model has its second
# rate. Allowing for those would cost many shots.
ANY_CURVE = ["stretch", "fade", "background", "smooth"]
BARS, MOST_ROWS, MOST_LEAKED = 3.5, 300, 0.1
PI_TIME = 0.02  # µs
USUAL_BETA = 0.3  # ns, for a transmon's usual anharmonicity


def tune_up(lab: "Lab") -> Pulse:
    """Returns the calibrated π/2 pulse. A π pulse is two of them."""
    # The templates' own ranges say: a resonator at 7000 ± 10 MHz, and a qubit at 5000 ± 50.
    # To change them, do as the two-photon step does.
    spec = start("resonator", "iq", shots=20)
    found = lab.measure("resonator", spec, lambda x: [], f_resonator="f0")
    # The qubit pulls the resonator down, so its states differ most a little below.
    lab.readout = found["f_resonator"] - found["linewidth"] / 2

    spec = start("spectroscopy", "iq", shots=40)
    found = lab.measure("line", spec, lambda x: [Tone(x.settings["drive"], 0.01)], f_line="f0")
    line = found["f_line"]

    def drive(x: Experiment) -> Program:
        return 2 * [Pulse(line, x.settings["drive"], USUAL_BETA)]

    # Every amplifier compresses, so that goes into the model.
    spec = start("rabi", "iq", shots=150, robust=[*ANY_CURVE, "phase"])
    spec["define"] = {"gain": "(1 - squeeze*drive**2)/(1 - squeeze*pi_drive**2)"}
    spec["p0"] = "offset + amplitude*cos(pi*gain*drive/pi_drive)"
    spec["prior"]["squeeze"] = {"uniform": [0, 0.25]}
    found = lab.measure("rabi", spec, drive, "pi_drive")
    x90 = Pulse(line, found["pi_drive"], USUAL_BETA)

    # Two photons of a strong tone reach level 2, half an anharmonicity below the line.
    spec = start("spectroscopy", "iq", shots=20)
    spec["prior"]["f0"] = {"uniform": [line - 160, line - 90]}
    spec["settings"]["drive"]["range"] = [line - 165, line - 85]
    found = lab.measure(
        "two-photon",
        spec,
        lambda x: [Tone(x.settings["drive"], 0.35 * x90.amplitude)],
        anharmonicity=f"2*(f0 - {line})",
    )
    upper = Pulse(line + found["anharmonicity"], x90.amplitude / math.sqrt(2))
    levels = lab.discriminate({"0": [], "1": [x90, x90], "2": [x90, x90, upper, upper]}, shots=100)

    spec = start("ramsey", "binomial", shots=25)
    spec["prior"] |= levels
    found = lab.measure(
        "ramsey",
        spec,
        lambda x: [x90, Wait(x.t), replace(x90, phase=math.pi - x.theta)],
        f_qubit=f"{line} + f",
    )
    x90 = replace(x90, frequency=found["f_qubit"])

    spec = start("t1", "binomial", shots=100)
    t1 = lab.measure("t1", spec, lambda x: [x90, x90, Wait(x.t)], "T1")["T1"]

    def pairs(x: Experiment) -> Program:
        there = replace(x90, beta=x.settings["beta"])
        back = replace(there, phase=math.pi)
        # Uneven gaps keep the leakage of the pairs from adding up, which would move the null.
        gaps = Random(0).choices([Wait(0.001 * ns) for ns in range(5)], k=int(x.t))
        return [step for gap in gaps for step in (there, there, back, back, gap)]

    spec = start("drag", "binomial", shots=30, robust=[*ANY_CURVE, "bow"])
    spec["prior"] |= levels | {"beta0": {"uniform": [0.1, 0.6]}}
    spec["settings"]["beta"]["range"] = [0, 0.7]
    x90 = replace(x90, beta=lab.measure("drag", spec, pairs, "beta0")["beta0"])

    spec = start("amplification", "binomial", shots=30, robust=[*ANY_CURVE, "bend"])
    pulses = t1 / PI_TIME
    spec["prior"] |= levels | {"lifetime": {"log_uniform": [0.3 * pulses, 2 * pulses]}}
    found = lab.measure("pulse", spec, lambda x: (1 + 2 * int(x.t)) * [x90], pulse_error="error")
    x90 = replace(x90, amplitude=x90.amplitude * found["correction"])

    spec = start("leakage_rb", "counts", shots=600, robust=ANY_CURVE)
    spec["prior"] |= levels
    lab.measure(
        "rb", spec, lambda x: [Cliffords(int(x.t), x90)], "leak", clifford_error="1 - fidelity"
    )
    return x90


def start(name: str, outcome: str, **changes: Any) -> dict[str, Any]:
    return tomllib.loads(template(name, outcome)) | changes


class UntrustedError(SfilterError):
    """A step gave nothing that the next could build on."""


@dataclass
class Lab:
    """Runs each step as a session, whose name begins with `name`, and keeps its estimate."""

    instrument: Instrument
    client: Client
    subject: str
    name: str
    seed: int = 0
    readout: float = math.nan
    discriminator: Discriminator | None = None
    estimates: dict[str, Estimate] = field(default_factory=dict)

    def measure(
        self,
        step: str,
        spec: dict[str, Any],
        program: Callable[[Experiment], Program],
        *own: str,
        **formulas: str,
    ) -> dict[str, float]:
        """The goals are the template's `own` parameters, or `formulas` that give them new names."""
        goals, precision = [*own, *formulas], {}
        derived = spec.get("derived", {}) | formulas
        for name in goals:
            spec["units"][name], tolerance, is_relative = GOALS[name]
            if is_relative:
                derived[f"log_{name}"] = f"log({name})"
            precision[f"log_{name}" if is_relative else name] = tolerance / BARS
        spec["design"]["goal"] = goals
        spec["stop"] = {"precision": precision}
        spec |= {"derived": derived, "subject": self.subject, "seed": self.seed}

        session, leaked = self.client.create_session(f"{self.name}-{step}", spec), 0
        for _ in range(MOST_ROWS):
            x = session.suggest()
            readout = x.settings.get("frequency", self.readout)
            points = self.instrument.play(program(x), readout, x.shots)
            if spec.get("outcome") == "iq" or not self.discriminator:
                progress = session.observe(x, value=points.mean())
            elif spec.get("outcome") == "counts":
                progress = session.observe(x, counts=self.discriminator.counts(points))
            else:
                counts = self.discriminator.counts(points)
                progress, leaked = session.observe(x, zeros=counts["0"]), leaked + counts["2"]
            if progress.done and progress.trusted:
                break

        self.estimates[step] = estimate = session.estimate()
        if not (progress.done and estimate.trusted):
            reasons = " ".join(each.message for each in estimate.warnings)
            raise UntrustedError(f"{step}: {reasons or f'no clear answer in {MOST_ROWS} rows'}")
        # A train of pulses can be in step with level 2, which a session of zeros never sees.
        if leaked > MOST_LEAKED * estimate.shots:
            raise UntrustedError(f"{step}: {leaked} of {estimate.shots} shots ended in level 2")
        return estimate.answers[0].mean

    def discriminate(self, states: dict[str, Program], shots: int) -> dict[str, Any]:
        """Returns priors for a curve that swings between states 0 and 1, to spare its rows."""
        clouds = {x: self.instrument.play(each, self.readout, shots) for x, each in states.items()}
        self.discriminator = Discriminator.fit(clouds)
        top, bottom = self.discriminator.assignment[:2, 0].tolist()
        levels = {"offset": (top + bottom) / 2, "amplitude": (top - bottom) / 2}
        error = 0.15 / math.sqrt(shots)
        return {x: {"uniform": [y - 0.1, y + 0.1], "near": [y, error]} for x, y in levels.items()}
