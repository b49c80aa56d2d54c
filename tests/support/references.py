"""Measured IQ points and counts, fitted from their files as they are, beside reference fits."""

import csv
import tomllib
from typing import NamedTuple

import sfilter
from sfilter.spec.templates import template


class Reference(NamedTuple):
    """`values` are (value, standard error) by name."""

    spec: dict
    path: object
    columns: dict
    values: dict

    def fit(self, seed, **changes):
        spec = self.spec | {"seed": seed} | changes
        return sfilter.fit(spec, self.path, columns=self.columns).estimate()

    def score(self, estimate):
        """The largest distance from the reference, in its errors."""
        mean = estimate.answers[0].mean
        return max(abs(mean[name] - value) / error for name, (value, error) in self.values.items())


def _spec(name, near=None):
    spec = tomllib.loads(template(name, "iq")) | {"robust": False}
    if near:
        spec["prior"]["f0"] = {"uniform": [round(near, -1) - 20, round(near, -1) + 20]}
    return spec


def tergite(folder, curve, prefix=""):
    """One for each qubit. The `prefix` "bent_" picks the references that allow for compression."""
    folder /= "tergite-tune-up"
    name, scaled = {
        "resonator": ("f0", {"frequency": "/1e6"}),
        "rabi": ("pi_drive", {}),
        "t1": ("T1", {"t": "*1e6"}),
    }[curve]
    lines = csv.DictReader((folder / "reference.csv").read_text().splitlines())
    return [
        Reference(
            _spec(curve, float(line["value"]) if curve == "resonator" else None),
            folder / f"{curve}.hdf5",
            scaled | {"value": f"y{line['qubit']}"},
            {name: (float(line[f"{prefix}value"]), float(line[f"{prefix}error"]))},
        )
        for line in lines
        if line["curve"] == curve
    ]


def others(folder):
    def of_folder(name, **values):
        spec = tomllib.loads((folder / name / "spec.toml").read_text(encoding="utf-8"))
        return Reference(spec, folder / name / "data.csv", {}, values)

    return {
        "quantify-resonator": Reference(
            _spec("resonator", 4576),
            folder / "quantify-resonator" / "dataset.hdf5",
            {"frequency": "/1e6"},
            {"f0": (4576.4045, 0.0021)},
        ),
        "quantinuum-h2-leakage": of_folder(
            "quantinuum-h2-leakage", leak=(3.52e-4, 0.27e-4), e=(1.047e-3, 0.046e-3)
        ),
        "ibm-cross-resonance": of_folder(
            "ibm-cross-resonance",
            IX=(-4.601, 0.012),
            IY=(-1.421, 0.042),
            IZ=(-0.217, 0.028),
            ZX=(6.530, 0.013),
            ZY=(1.321, 0.042),
            ZZ=(0.337, 0.028),
        ),
    }
