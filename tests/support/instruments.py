"""Simulated instruments that measure through any fault, and the audit of what they were told."""

import itertools
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sfilter.estimator import Estimator
from sfilter_api.values import Observation
from sfilter_client import Client
from tests.support.oracles import RGE, rge
from tests.support.service import same_posterior

LEVELS = (0.75, 0.15)
STEPS = 60
MEASURING_SECONDS = 0.002


def spec(seed):
    return {**RGE, "seed": seed, "filter": {"particles": 500}}


def count_zeros(t, shots, *seed):
    return int(np.random.default_rng(seed).binomial(shots, rge(LEVELS, t)))


def answer(experiment):
    zeros = count_zeros(experiment.t, experiment.shots, experiment.id)
    return Observation(experiment.t, experiment.theta, experiment.shots, zeros, experiment.id)


def take_steps(session, steps):
    for _ in range(steps):
        session.observe_many([answer(session.suggest())])


def replayed(session):
    """An estimator in this process that was given the session's history and never interrupted."""
    estimator = Estimator(session.spec)
    estimator.observe_many([Observation(o.t, o.theta, o.shots, o.zeros) for o in session.history()])
    return estimator


# Each way of working takes a session or an estimator, and yields what it has had acknowledged.


def stream(session):
    if isinstance(session, Estimator):
        for _ in range(STEPS):
            counts = answer(session.suggest())
            yield [counts], session.observe_many([counts])
        return
    with session.loop(STEPS) as loop:
        for experiment in loop:
            counts = answer(experiment)
            yield [counts], loop.observe(zeros=counts.zeros)


def out_of_order(session):
    for _ in range(STEPS // 2):
        for experiment in reversed([session.suggest(), session.suggest()]):
            counts = answer(experiment)
            yield [counts], session.observe(experiment, zeros=counts.zeros)


def batches(session):
    for start in range(0, STEPS, 3):
        batch = [
            Observation(n / 2, 0.0, 3, count_zeros(n / 2, 3, n), key=f"row-{n}")
            for n in range(start, start + 3)
        ]
        yield batch, session.observe_many(batch)


@dataclass
class Audit:
    """`resent` counts observations that were committed, went unanswered and so came again."""

    sessions: int = 0
    acknowledged: int = 0
    resent: int = 0
    lost: int = 0
    counted_twice: int = 0
    sessions_that_differ: int = 0

    @property
    def is_clean(self):
        return self.acknowledged > 0 and not (
            self.lost or self.counted_twice or self.sessions_that_differ
        )


class Instruments:
    """While entered, each works through session after session, and finishes its last on leaving."""

    def __init__(self, address, ways=(stream, out_of_order, batches), seed=0):
        self._address = address
        self._ways = ways
        self._seeds = itertools.count(seed)
        self._threads = ThreadPoolExecutor(len(ways))
        self._answered = [threading.Event() for _ in ways]
        self._stopping = threading.Event()
        self._finished = []
        self._resent = []

    def __enter__(self):
        self._work = [
            self._threads.submit(self._run, way, answered)
            for way, answered in zip(self._ways, self._answered, strict=True)
        ]
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._threads.shutdown()
        for work in self._work:
            work.result()

    def wait_until_all_are_answered(self):
        for answered in self._answered:
            answered.clear()
        for answered, work in zip(self._answered, self._work, strict=True):
            while not answered.wait(0.2):
                if work.done():
                    work.result()

    def audit(self, address):
        """Hold what a server has against the acknowledgements and against uninterrupted runs."""
        audit = Audit(sessions=len(self._finished), resent=sum(self._resent))
        with Client(address) as client:
            for name, way, acknowledged, last_estimate in self._finished:
                session = client.session(name)
                stored = session.export()
                audit.acknowledged += len(acknowledged)
                audit.lost += (Counter(acknowledged) - Counter(stored.history)).total()
                audit.counted_twice += (Counter(stored.history) - Counter(acknowledged)).total()
                reference = Estimator(session.spec)
                list(way(reference))
                audit.sessions_that_differ += not (
                    list(stored.history) == reference.history()
                    and (stored.suggested, len(stored.outstanding)) == (reference.suggested, 0)
                    and last_estimate == reference.estimate()
                    and same_posterior(session, reference)
                )
        return audit

    def _run(self, way, answered):
        with Client(self._address, connect_timeout=60) as client:
            while not self._stopping.is_set():
                seed = next(self._seeds)
                session = client.create_session(f"{way.__name__}-{seed}", spec(seed))
                acknowledged = []
                for observations, progress in way(session):
                    acknowledged += observations
                    self._resent.append(progress.duplicates)
                    answered.set()
                    time.sleep(MEASURING_SECONDS)
                self._finished.append((session.name, way, acknowledged, session.estimate()))
