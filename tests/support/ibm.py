"""IBM's service in memory. Only the API client is replaced: the runtime classes are real."""

import itertools
import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import pytest
import qiskit_ibm_runtime.fake_provider.backends.manila as manila
import requests
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor import version_2_0 as schema
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import qiskit_runtime_service
from qiskit_ibm_runtime.accounts import account, management
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

TOKEN = "made-up-token-for-tests"
INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:0::"
DEVICE = "ibmq_manila"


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
    instance = {"crn": INSTANCE, "name": "lab", "plan": "open", "tags": [], "pricing_type": "free"}
    monkeypatch.setenv("QISKIT_IBM_TOKEN", TOKEN)
    monkeypatch.setenv("QISKIT_IBM_INSTANCE", INSTANCE)
    monkeypatch.setattr(account.Account, "list_instances", lambda self: [instance])
    monkeypatch.setattr(qiskit_runtime_service, "RuntimeClient", lambda parameters: api)
    monkeypatch.setattr("sfilter_client.qiskit._ibm_jobs.BILLING_WAITS", (0, 0, 0))
    return api


@dataclass
class StubJob:
    id: str
    params: dict
    tags: list
    limit: int
    session_id: str | None
    state: dict
    seconds: float = 0.0
    pending_bills: int = 0

    @property
    def program(self):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[self.params["schema_version"]]
        return converter.decoder(converter.model.model_validate(self.params))[0]


@dataclass
class StubApi:
    """`fates` says what becomes of the nth submission; a job not named in it completes."""

    fates: dict = field(default_factory=dict)
    job_seconds: float = 2.0
    pending_bills: int = 0
    open_plan: bool = False
    jobs: dict = field(default_factory=dict)
    sessions: dict = field(default_factory=dict)
    submissions: int = 0
    _instance: str = INSTANCE
    _ids = itertools.count(1)

    @property
    def billed_seconds(self):
        return sum(job.seconds for job in self.jobs.values())

    def finish(self, job):
        job.seconds = min(self.job_seconds, job.limit)
        job.state = {"status": "Completed"}
        if self.job_seconds > job.limit:
            job.state = {"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305}

    def program_run(self, *, params, job_tags, max_execution_time, session_id, **_):
        self.submissions += 1
        fate = self.fates.get(self.submissions, "")
        if fate == "killed before":
            raise Killed
        if session_id and self.sessions[session_id]["state"] == "closed":
            raise RequestsApiError("Session has been closed.", status_code=409)
        for _ in range(2 if "twice" in fate else 1):
            job = StubJob(
                f"job{next(self._ids)}",
                json.loads(json.dumps(params)),
                job_tags,
                max_execution_time,
                session_id,
                {"status": "Queued"},
                pending_bills=self.pending_bills,
            )
            self.jobs[job.id] = job
        if fate == "failed":
            job.state, job.seconds = {"status": "Failed", "reason": "Qubit on fire"}, 1.0
        elif fate == "cancelled":
            job.state = {"status": "Cancelled"}
        elif fate != "queued":
            self.finish(job)
        if "killed after" in fate:
            raise Killed
        if fate == "reply lost":
            raise RequestsApiError("Bad gateway", status_code=502)
        return {"id": job.id, "backend": DEVICE}

    def job_get(self, job_id, exclude_params=True):
        job = self.jobs[job_id]
        return {
            "id": job.id,
            "backend": DEVICE,
            "program": {"id": "executor"},
            "state": job.state,
            "tags": job.tags,
            "session_id": job.session_id,
        }

    def jobs_get(self, *, limit, skip, job_tags, **_):
        found = [self.job_get(j.id) for j in self.jobs.values() if set(job_tags) <= set(j.tags)]
        return {"jobs": found[skip : skip + limit], "count": len(found)}

    def job_cancel(self, job_id):
        self.jobs[job_id].state = {"status": "Cancelled"}

    def job_metadata(self, job_id):
        job = self.jobs[job_id]
        job.pending_bills -= 1
        status = "pending" if job.pending_bills >= 0 or not job.seconds else "complete"
        return {
            "usage": {"status": status, "qpu_charge_time_seconds": job.seconds},
            "timestamps": {"running": "2025-01-01T00:00:00Z"} if job.seconds else {},
        }

    def job_results(self, job_id):
        job = self.jobs[job_id]
        if job.state["status"] != "Completed":
            return ""
        program = job.program
        pubs = [(item.circuit, item.circuit_arguments) for item in program.items]
        seed = 10**6 * (1 + list(self.jobs).index(job_id))
        options = {"backend_options": {"max_parallel_threads": 1}}
        result = SamplerV2(seed=seed, options=options).run(pubs, shots=program.shots).result()
        items = [
            schema.QuantumProgramResultItemModel(
                results={
                    name: CompressedTensorModel.from_numpy(bits.to_bool_array(order="little"))
                    for name, bits in pub.data.items()
                },
                metadata=schema.ItemMetadataModel(),
            )
            for pub in result
        ]
        sent = job.params["quantum_program"]
        return schema.QuantumProgramResultModel(
            data=items,
            metadata=schema.MetadataModel(chunk_timing=[]),
            passthrough_data=sent["passthrough_data"],
            semantic_role=sent["semantic_role"],
        ).model_dump_json()

    def create_session(self, backend, instance, max_time, mode):
        if self.open_plan:
            raise RequestsApiError("Not authorized to run a session on the open plan.", 400)
        name = f"session{next(self._ids)}"
        self.sessions[name] = {"id": name, "state": "active", "max_ttl": max_time, "mode": mode}
        return self.sessions[name]

    def session_details(self, session_id):
        # Wall-clock time: each job, and a second of idling beside it.
        used = sum(job.seconds + 1 for job in self.jobs.values() if job.session_id == session_id)
        return self.sessions[session_id] | {"backend_name": DEVICE, "elapsed_time": used}

    def close_session(self, session_id):
        self.sessions[session_id]["state"] = "closed"

    def list_backends(self, include_mocks=False):
        return [{"name": DEVICE}]

    def backend_configuration(self, backend_name, **_):
        return json.loads((Path(manila.__file__).parent / "conf_manila.json").read_text())

    def backend_properties(self, backend_name, **_):
        return json.loads((Path(manila.__file__).parent / "props_manila.json").read_text())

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
