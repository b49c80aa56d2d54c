"""Small sessions with a subject, for the table of calibrations."""

import numpy as np

from sfilter_client import Observation
from tests.support import oracles
from tests.support.drifting import drifting, p0
from tests.support.service import RABI

TIMES = 1.0, 2.0, 3.0, 4.5, 6.0, 8.0, 11.0, 15.0


def rabi_spec(subject="q7", **keys):
    prior = {"omega": {"uniform": [0, 1]}}
    return RABI | {"subject": subject, "units": {"omega": "rad/us"}, "prior": prior} | keys


def sweep(omega=0.6, clock=None):
    return [
        Observation(t, 0.0, 200, round(200 * float(oracles.rabi(omega, t))), clock=clock)
        for t in TIMES
    ]


def calibrated(client, name, subject="q7", omega=0.6, clock=None, **keys):
    session = client.create_session(name, rabi_spec(subject, **keys))
    session.observe_many(sweep(omega, clock))
    return session


def spoil(session):
    """At t = 0 every shot must give zero."""
    session.observe(t=0.0, shots=10, zeros=0)
    return session


def tracking_spec(rate=1e-4, **keys):
    drift = {"f": {"rate": rate, "tolerance": 0.01}}
    return drifting(0) | {"drift": drift, "shots": 200, "filter": RABI["filter"]} | keys


def lock_on(session, clock, rows=14):
    """Twice as many rows make it trusted."""
    rng = np.random.default_rng(0)
    for _ in range(rows):
        asked = session.suggest(clock=clock)
        zeros = rng.binomial(asked.shots, p0(0.3, asked.t, asked.theta))
        session.observe(asked, zeros=zeros, clock=clock)
    return session
