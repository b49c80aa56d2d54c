"""IBM's service in memory. Only the API client is replaced: the runtime classes are real.

It bills as IBM's guide "Workload usage" says, and refuses what "Job limits" does.
"""

import copy
import importlib
import itertools
import json
import os
import sys
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import pytest
import qiskit_ibm_runtime.fake_provider.backends.manila as manila
import requests
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit.primitives import SamplerPub
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, qiskit_runtime_service
from qiskit_ibm_runtime.accounts import account, management
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from sfilter_client.qiskit.backends import _program
from sfilter_client.qiskit.backends._placement import choose_patch
from sfilter_client.qiskit.backends._transpiling import transpiled

TOKEN = "made-up-token-for-tests"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:0::"
OTHER_INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:1::"
DEVICE = "ibmq_manila"
JOBS_A_MINUTE = 5
IDLE_TIMEOUT = 60
MAX_JOB_SECONDS = 3 * 3600
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cx": 5, "measure": 10, "barrier": 0}


class Killed(BaseException):
    """Stands for the end of the process: no handler of ours may catch it."""


@pytest.fixture(autouse=True)
def no_ibm_account(monkeypatch, tmp_path):
    """Hide the developer's credentials, and fail any test that sends a request through the SDK."""
    for name in [name for name in os.environ if name.startswith("QISKIT_IBM_")]:
        monkeypatch.delenv(name)
    accounts = str(tmp_path / "qiskit-ibm.json")
    monkeypatch.setattr(management, "_DEFAULT_ACCOUNT_CONFIG_JSON_FILE", accounts)
    monkeypatch.setattr(requests.Session, "send", lambda *_, **__: pytest.fail("HTTP request"))


@pytest.fixture
def ibm(no_ibm_account, monkeypatch):
    api = StubApi()
    monkeypatch.setenv("QISKIT_IBM_TOKEN", TOKEN)
    monkeypatch.setenv("QISKIT_IBM_INSTANCE", INSTANCE)
    monkeypatch.setattr(account.Account, "list_instances", lambda self: api.list_instances())
    monkeypatch.setattr(qiskit_runtime_service, "RuntimeClient", partial(InstanceClient, api))
    monkeypatch.setattr(_program, "choose_patch", placed_once)
    monkeypatch.setattr(_program, "transpiled", transpiled_once)
    importlib.import_module("sfilter_client.qiskit.ibm._runner")
    waiting = ("sfilter_client.qiskit.ibm", "qiskit_ibm_runtime.runtime_job_v2")
    monkeypatch.setattr("sfilter_client.qiskit._claim.WATCH_SECONDS", 0)
    for name, module in list(sys.modules.items()):
        if name.startswith(waiting) and hasattr(module, "time"):
            monkeypatch.setattr(module, "time", api.clock)
    return api


def _key(circuit):
    return circuit and repr([(item.name, item.qubits, item.params) for item in circuit.data])


def placed_once(device, circuit, pinned, patches={}):  # noqa: B006
    """Placing and transpiling take as long as the rest of a run, and the calibration is fixed."""
    if (key := (_key(circuit), repr(pinned))) not in patches:
        patches[key] = choose_patch(device, circuit, pinned)
    return patches[key]


def transpiled_once(template, patch, device, templates={}):  # noqa: B006
    if (
        key := (id(patch), *map(_key, (template.before, template.step, template.after)))
    ) not in templates:
        templates[key] = transpiled(template, patch, device)
    return templates[key]


@dataclass
class Clock:
    """Stands in for the `time` module, so that no wait is real."""

    now: float = 1.75e9

    def time(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@cache
def target():
    return FakeManilaV2().target


def stamp(instant):
    return instant and datetime.fromtimestamp(instant, UTC).isoformat().replace("+00:00", "Z")


@dataclass
class StubJob:
    id: str
    program_id: str
    params: dict
    tags: list
    limit: int
    session_id: str | None
    instance: str
    private: bool
    state: dict = field(default_factory=lambda: {"status": "Queued"})
    started: float | None = None
    seconds: float = 0.0
    pending_bills: int = 0
    empty_reads: float = 0

    @cached_property
    def program(self):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[self.params["schema_version"]]
        return converter.decoder(converter.model.model_validate(self.params))[0]

    @cached_property
    def pubs(self):
        return json.loads(json.dumps(self.params), cls=RuntimeDecoder)["pubs"]

    @cached_property
    def circuits(self):
        """Each with its number of parameter rows, and the shots of a row."""
        if self.program_id == "sampler":
            return [(p.circuit, p.size, p.shots) for p in map(SamplerPub.coerce, self.pubs)]
        return [(item.circuit, item.size(), self.program.shots) for item in self.program.items]

    @property
    def shots(self):
        return sum(rows * shots for _, rows, shots in self.circuits)

    @property
    def instructions(self):
        """Of the control system, on the busiest qubit."""
        totals = Counter()
        for circuit, rows, _ in self.circuits:
            each = Counter(dict.fromkeys(range(circuit.num_qubits), 50))
            for item in circuit.data:
                for qubit in item.qubits:
                    each[circuit.find_bit(qubit).index] += INSTRUCTIONS[item.name]
            totals.update({qubit: rows * count for qubit, count in each.items()})
        return max(totals.values())

    def shot_seconds(self, default_rep_delay):
        options = self.params["options"]
        rep_delay = options.get("execution", options).get("rep_delay")
        between = default_rep_delay if rep_delay is None else rep_delay
        between += target()["reset"][0,].duration
        return sum(
            (between + circuit.estimate_duration(target())) * rows * shots
            for circuit, rows, shots in self.circuits
        )

    def result(self, seed, shots=None, noise=None, simulated=True):
        if self.program_id == "sampler":
            return json.dumps(SamplerV2(seed=seed).run(self.pubs).result(), cls=RuntimeEncoder)
        results = self._simulated(seed, shots, noise) if simulated else self._zeros()
        items = [
            schema.QuantumProgramResultItemModel(
                results={name: CompressedTensorModel.from_numpy(a) for name, a in item.items()},
                metadata=schema.ItemMetadataModel(),
            )
            for item in results
        ]
        sent = self.params["quantum_program"]
        return schema.QuantumProgramResultModel(
            data=items,
            metadata=schema.MetadataModel(chunk_timing=[]),
            passthrough_data=sent["passthrough_data"],
            semantic_role=sent["semantic_role"],
        ).model_dump_json()

    def _zeros(self):
        shots = self.program.shots
        return [
            {r.name: np.zeros((*item.shape, shots, r.size), bool) for r in item.circuit.cregs}
            for item in self.program.items
        ]

    def _simulated(self, seed, shots, noise):
        program = copy.copy(self.program)
        program.shots = shots or program.shots
        for item in program.items:
            if hasattr(item, "samplex"):  # twirled
                item.samplex.finalize()
        simulator = AerSimulator(max_parallel_threads=1, noise_model=noise)
        # One call would give all of a job's circuits the same random numbers.
        results, seeds = [], np.random.default_rng(seed).integers(2**31, size=len(program.items))
        for item, own in zip(list(program.items), seeds.tolist(), strict=True):
            program.items = [item]
            options = SimulatorOptions(seed_simulator=own, angle_decimals=15)
            results += run_quantum_program(simulator, program, options)
        return results


@dataclass
class StubSession:
    max_ttl: int
    mode: str
    close_asked: float | None = None


class InstanceClient:
    """The API as one instance sees it: only its own jobs are listed."""

    def __init__(self, api, parameters):
        self.api, self._instance = api, parameters.instance

    def __getattr__(self, name):
        call = getattr(self.api, name)
        scoped = name in ("program_run", "jobs_get")
        return partial(call, instance=self._instance) if scoped else call


@dataclass
class StubApi:
    """`fates` says what becomes of the nth submission; a job not named in it completes.

    A job takes `overhead` seconds and `slowdown` times the documented time of its shots, and is
    billed to the nearest second. Unless it is `simulated`, they all read 0.

    By default it gives as little as the API reference allows: a Session has no `elapsed_time`
    until it has closed, which takes a while, and no `backend_name` until a job has run.
    """

    fates: dict = field(default_factory=dict)
    overhead: float = 2.0
    rep_delay: float = 250e-6
    slowdown: float = 1.0
    simulated: bool = True
    pending_bills: int = 0
    open_plan: bool = False
    live_elapsed_time: bool = False
    closing_seconds: float = 30.0
    shots_a_row: int | None = None
    noise: object = None
    faulty: tuple = ()
    instances: list = field(default_factory=lambda: [INSTANCE])
    forbidden: list = field(default_factory=list)
    jobs: dict = field(default_factory=dict)
    sessions: dict = field(default_factory=dict)
    submissions: int = 0
    accepted_at: list = field(default_factory=list)
    clock: Clock = field(default_factory=Clock)
    _ids = itertools.count(1)

    @property
    def billed_seconds(self):
        return sum(job.seconds for job in self.jobs.values())

    def finish(self, job):
        needed = self.overhead + self.slowdown * job.shot_seconds(self.rep_delay)
        limit = min(job.limit, MAX_JOB_SECONDS)
        job.started, job.seconds = self.clock.now, min(round(needed), limit)
        # A second passes before the client hears of it.
        self.clock.sleep(job.seconds + 1)
        job.state = {"status": "Completed"}
        if needed > limit:
            job.state = {"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305}

    def list_instances(self):
        plan = {"plan": "open", "tags": [], "pricing_type": "free"}
        return [{"crn": crn, "name": f"lab{n}", **plan} for n, crn in enumerate(self.instances)]

    def program_run(self, *, program_id, params, job_tags, max_execution_time, **request):
        if sum(at > self.clock.now - 60 for at in self.accepted_at) >= JOBS_A_MINUTE:
            raise RequestsApiError("Too many requests", status_code=429)
        self.submissions += 1
        fate, session_id = self.fates.get(self.submissions, ""), request["session_id"]
        if fate == "killed before":
            raise Killed
        if session_id and not self.session_details(session_id)["accepting_jobs"]:
            raise RequestsApiError("Session has been closed.", status_code=409)
        for _ in range(2 if "twice" in fate else 1):
            job = StubJob(
                f"job{next(self._ids)}",
                program_id,
                json.loads(json.dumps(params, cls=RuntimeEncoder)),
                job_tags,
                max_execution_time,
                session_id,
                request["instance"],
                request["private"],
                pending_bills=self.pending_bills,
                empty_reads={"no result": float("inf"), "late result": 2}.get(fate, 0),
            )
            self.jobs[job.id] = job
            self.accepted_at.append(self.clock.now)
        if job.shots > MAX_EXECUTIONS or job.instructions > MAX_INSTRUCTIONS:
            job.state = {"status": "Failed", "reason": "The job exceeds the system's limits"}
        elif fate == "failed":
            job.state = {"status": "Failed", "reason": "Qubit on fire"}
            job.started, job.seconds = self.clock.now, 1.0
        elif fate == "cancelled":
            job.state = {"status": "Cancelled"}
        elif "queued" not in fate:
            self.finish(job)
        if "killed after" in fate:
            raise Killed
        if fate == "reply lost":
            raise RequestsApiError("Bad gateway", status_code=502)
        if fate == "retry refused":
            raise RequestsApiError("Too many requests", status_code=429)
        return {"id": job.id, "backend": DEVICE}

    def job_get(self, job_id, exclude_params=True):
        job = self.jobs[job_id]
        return {
            "id": job.id,
            "backend": DEVICE,
            "program": {"id": job.program_id},
            "state": job.state,
            "tags": job.tags,
            "session_id": job.session_id,
            "private": job.private,
        }

    def jobs_get(self, *, instance, limit, skip, job_tags, **_):
        if instance in self.forbidden:
            raise RequestsApiError("Forbidden", status_code=403)
        found = [
            self.job_get(job.id)
            for job in self.jobs.values()
            if job.instance == instance and set(job_tags) <= set(job.tags)
        ]
        return {"jobs": found[skip : skip + limit], "count": len(found)}

    def job_cancel(self, job_id):
        self.jobs[job_id].state = {"status": "Cancelled"}

    def job_metadata(self, job_id):
        job = self.jobs[job_id]
        job.pending_bills -= 1
        status = "pending" if job.pending_bills >= 0 or not job.seconds else "complete"
        finished = job.started and job.started + job.seconds
        return {
            "usage": {"status": status, "qpu_charge_time_seconds": job.seconds},
            "timestamps": {"running": stamp(job.started), "finished": stamp(finished)},
        }

    def job_results(self, job_id):
        """The empty text is what the runtime makes of status 204."""
        job = self.jobs[job_id]
        if job.state["status"] != "Completed":
            return ""
        if job.empty_reads:
            job.empty_reads -= 1
            return ""
        if job.private:
            job.empty_reads = float("inf")
        seed = 10**6 * (1 + list(self.jobs).index(job_id))
        return job.result(seed, self.shots_a_row, self.noise, self.simulated)

    def create_session(self, backend, instance, max_time, mode):
        if self.open_plan:
            raise RequestsApiError("Not authorized to run a session on the open plan.", 400)
        name = f"session{next(self._ids)}"
        self.sessions[name] = StubSession(max_time, mode)
        return {"id": name}

    def session_seconds(self, session_id):
        """Wall-clock time from its first job until it is closed or has idled for too long."""
        session = self.sessions[session_id]
        ran = [job for job in self.jobs.values() if job.session_id == session_id and job.started]
        if not ran:
            return 0
        finished = ran[-1].started + ran[-1].seconds
        end = min(max(session.close_asked or self.clock.now, finished), finished + IDLE_TIMEOUT)
        return min(end - ran[0].started, session.max_ttl)

    def session_details(self, session_id):
        session, used = self.sessions[session_id], self.session_seconds(session_id)
        asked = session.close_asked
        closed = asked is not None and self.clock.now >= asked + self.closing_seconds
        return {
            "id": session_id,
            "mode": session.mode,
            "max_ttl": session.max_ttl,
            "interactive_ttl": IDLE_TIMEOUT,
            "state": "closed" if closed else "active" if used else "open",
            "accepting_jobs": asked is None and used < session.max_ttl,
            "backend_name": DEVICE if used else None,
            "closed_at": stamp(asked) if closed else None,
            "elapsed_time": used if closed or self.live_elapsed_time else None,
        }

    def close_session(self, session_id):
        session = self.sessions[session_id]
        session.close_asked = session.close_asked or self.clock.now

    def list_backends(self, include_mocks=False):
        return [{"name": DEVICE}]

    def backend_configuration(self, backend_name, **_):
        usual = json.loads((Path(manila.__file__).parent / "conf_manila.json").read_text())
        return usual | {"default_rep_delay": 1e6 * self.rep_delay, "rep_delay_range": [0, 4000]}

    def backend_properties(self, backend_name, **_):
        properties = json.loads((Path(manila.__file__).parent / "props_manila.json").read_text())
        for qubit in self.faulty:
            entries = properties["qubits"][qubit]
            entries.append(entries[0] | {"name": "operational", "unit": "", "value": 0})
        return properties

    def backend_status(self, backend_name):
        return {
            "backend_name": DEVICE,
            "backend_version": "1.0.0",
            "operational": True,
            "pending_jobs": 0,
            "status_msg": "active",
        }

    def cloud_usage(self):
        return {}
