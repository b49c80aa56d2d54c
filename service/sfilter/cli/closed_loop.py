"""What `sfilter demo` and `sfilter run` share: their flags, the server, and the report."""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sfilter.cli import report
from sfilter.cli.connection import connect
from sfilter.plots.notation import counted
from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_api.rounding import with_error

if TYPE_CHECKING:
    from sfilter_client import Client
    from sfilter_client.qiskit import Answer, Budget, Protocol, Result

# In seconds. Kernels that are in the cache load sooner.
_SLOW_START = 4.0

_MOST_ANSWERS_SHOWN = 4
LEAST_WEIGHT_SHOWN = 1e-3


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


BackendOption = Annotated[
    str, _option("NAME", "aer, a noisy fake device such as fake_manila, or ibm:NAME.")
]
ShotsOption = Annotated[
    int | None, _option("N", "Shots an experiment.  [default: 32 for phase, 16 for rge]")
]
SeedOption = Annotated[int | None, _option("S", "Fixes the filter and any simulated counts.")]
BatchOption = Annotated[int | None, _option("N", "Experiments a job.  [default: 1; 8 on IBM]")]
PrecisionOption = Annotated[
    str | None, _option("STD", "Stop early once every energy is known this well.")
]
MaxJobsOption = Annotated[int | None, _option("N", "Budget of jobs.")]
MaxShotsOption = Annotated[int | None, _option("N", "Budget of shots.")]
MaxSecondsOption = Annotated[
    float | None, _option("SECONDS", "Budget of backend time.  [default: none; 300 on IBM]")
]
IbmSessionOption = Annotated[
    bool, typer.Option("--ibm-session", help="Reserve the device; IBM bills wall-clock time.")
]
TimeoutOption = Annotated[
    float | None, _option("SECONDS", "The longest wait for one IBM job.", "--job-timeout")
]
QubitsOption = Annotated[
    str | None, _option("I,J,...", "Physical qubits, ancilla last.  [default: the best]")
]
SessionOption = Annotated[
    str | None, _option("NAME", "Keep the session under this name, or resume it.")
]
StoreOption = Annotated[
    str | None,
    _option("URL", "Where to keep it without --server.  [default: that of sfilter serve]"),
]
PlotOption = Annotated[Path | None, _option("FILE", "Draw the result: .png, .svg or .pdf.")]


@dataclass(frozen=True, kw_only=True)
class Flags:
    backend: str
    steps: int
    shots: int | None
    seed: int | None
    batch: int | None
    precision: str | None
    max_jobs: int | None
    max_shots: int | None
    max_seconds: float | None
    ibm_session: bool
    timeout: float | None
    qubits: str | None
    session: str | None
    store: str | None
    plot: Path | None
    views: str | None
    server: str | None
    token: str | None
    tls_ca: Path | None
    tls_cert: Path | None
    tls_key: Path | None

    def __post_init__(self) -> None:
        if self.server and self.store:
            raise InvalidInputError("--store", "a server has its own store; leave one of them out")
        report.check_picture(self.plot, self.views)

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> "Flags":
        return cls(**{name: arguments[name] for name in cls.__dataclass_fields__})

    def budget(self) -> "Budget":
        from sfilter_client.qiskit import Budget

        return Budget(self.steps, self.max_jobs, self.max_shots, self.max_seconds)

    @property
    def lasting(self) -> bool:
        """Whether the session outlives the command. Counts that were paid for always do."""
        return bool(self.server or self.session or self.store or self.backend.startswith("ibm:"))


@dataclass(frozen=True)
class FinishedRun:
    protocol: "Protocol"
    result: "Result"
    session: str
    seed: int
    backend: str
    qubits: tuple[int, ...] | None


def numbers(flag: str, text: str, kind: type[Any]) -> list[Any]:
    try:
        return [kind(part.replace(" ", "")) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InvalidInputError(flag, f"{text[:40]!r} is not numbers between commas") from None


def run_loop(protocol: "Protocol", flags: Flags) -> FinishedRun:
    from sfilter_client.qiskit import ClosedLoop

    budget = flags.budget()
    loop = ClosedLoop(
        protocol,
        flags.backend,
        qubits=None if flags.qubits is None else numbers("--qubits", flags.qubits, int),
        ibm_session=flags.ibm_session,
        timeout=flags.timeout,
    )
    precision = _energy(flags.precision)
    spec = loop.spec(
        seed=flags.seed, shots=flags.shots, precision=precision, budget=budget, batch=flags.batch
    )
    name = flags.session or fresh_name(protocol.name)
    with client_for(flags) as client:
        with explaining_conflict("system"):
            session = client.create_session(name, spec, exist_ok=True)
        again = f"--session {name}"
        if loop.qubits and not flags.qubits:
            # A new calibration could favour other qubits, whose noise is not the one learned.
            again += f" --qubits {','.join(map(str, loop.qubits[: protocol.qubits]))}"
        with reporting(protocol.name, flags, again) as callbacks:
            result = loop.run(session, budget, batch=flags.batch, **callbacks)
        if flags.plot:
            from sfilter.plots import save_plot

            save_plot(
                session, flags.plot, f"{protocol.name} on {loop.backend_name}", views=flags.views
            )
    return FinishedRun(protocol, result, name, session.spec["seed"], loop.backend_name, loop.qubits)


def _energy(precision: str | None) -> float | None:
    if precision is None:
        return None
    try:
        return float(precision)
    except ValueError:
        raise InvalidInputError("--precision", f"{precision[:40]!r} is not a number") from None


@contextmanager
def explaining_conflict(subject: str) -> Iterator[None]:
    try:
        yield
    except ConflictError as error:
        raise ConflictError(
            f"{error}; resume it with the same {subject}, backend and flags, or use a new name"
        ) from None


@contextmanager
def reporting(name: str, flags: Flags, again: str) -> Iterator[dict[str, Any]]:
    """Say how to resume, and yield the arguments with which a loop reports its progress."""
    if flags.lasting:
        _say(f"To resume if interrupted, repeat this command with {again}")
    with report.progress_bar(name, flags.steps) as update:
        yield {"say": _say, "on_progress": lambda progress: update(progress.observations)}


def fresh_name(stem: str) -> str:
    return f"{stem}-{time.strftime('%Y%m%d-%H%M')}-{secrets.token_hex(3)}"


@contextmanager
def client_for(flags: Flags) -> Iterator["Client"]:
    with ExitStack() as stack:
        if flags.server:
            client = connect(flags.server, flags.token, flags.tls_ca, flags.tls_cert, flags.tls_key)
        else:
            from sfilter.server.embedded import embedded_server
            from sfilter.storage import default_store_url

            _warm_up()
            store = (flags.store or default_store_url()) if flags.lasting else None
            client = connect(stack.enter_context(embedded_server(store)).address)
        yield stack.enter_context(client)


@cache
def _warm_up() -> None:
    """Compiling inside the first call could outlast the client's timeout."""
    from sfilter.estimator import warm_up

    notice = threading.Timer(_SLOW_START, _say, ["Compiling the kernels, which happens only once…"])
    notice.start()
    try:
        warm_up()
    finally:
        notice.cancel()


def _say(line: str) -> None:
    report.stderr.print(report.printable(line))


def run_json(finished: FinishedRun) -> dict[str, Any]:
    result = finished.result
    usual = report.estimate_json(result.estimate)
    pairs = zip(result.answers, usual["answers"], strict=True)
    return usual | {
        "answers": [asdict(spectrum) | answer for spectrum, answer in pairs],
        "shift_bound": finished.protocol.shift_bound,
        "session": finished.session,
        "seed": finished.seed,
        "backend": finished.backend,
        "qubits": finished.qubits,
        "budget": asdict(result.budget),
        "usage": asdict(result.usage),
        "stopped_by": result.stopped_by,
    }


def print_answers(finished: FinishedRun) -> None:
    """Below the answers: what they mean for the spectrum, and how the run ended."""
    result, out = finished.result, report.stdout
    likely = [answer for answer in result.answers if answer.probability >= LEAST_WEIGHT_SHOWN]
    shown = likely[:_MOST_ANSWERS_SHOWN]
    what = "Gaps between neighbouring levels" if finished.protocol.name == "rge" else "Eigenvalues"
    for answer, peak in zip(shown, report.heaviest_first(result.estimate), strict=False):
        which = f"{what} in answer {peak.letter}"
        out.print(f"\n{which}, with probability {answer.probability:.3f}:", style="bold")
        _print_answer(answer)
    if others := result.answers[len(shown) :]:
        total = sum(answer.probability for answer in others)
        out.print(f"\n{counted(len(others), 'other answer')}, of probability {total:.2g}.")
    if shift := finished.protocol.shift_bound:
        out.print(
            f"\nThe product formula may shift each energy by up to {shift:.2g} beyond its error "
            "bar; a smaller --dt lowers that."
        )
    print_early_stop(result.stopped_by)


def print_early_stop(stopped_by: str) -> None:
    if stopped_by in ("jobs", "shots", "seconds"):
        report.stdout.print(
            f"\nStopped early: another job would exceed the budget of {stopped_by}."
        )


def _print_answer(answer: "Answer") -> None:
    known = answer.quantities[0].exact is not None
    rows = []
    for quantity in answer.quantities:
        rows.append([quantity.name, with_error(quantity.value, quantity.std)])
        if quantity.exact is not None:
            rows[-1] += [exact_text(quantity.exact), f"{quantity.value - quantity.exact:+.1e}"]
    report.print_table(["", "estimate", *(["exact", "difference"] if known else [])], rows)


def exact_text(value: float) -> str:
    return f"{value:.13g}"
