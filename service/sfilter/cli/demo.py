"""`sfilter demo`: the paper's two problems on real circuits and a real server, drift, a tune-up."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sfilter.cli import closed_loop, connection, report
from sfilter.plots.notation import counted
from sfilter.plots.peaks import answers_summary
from sfilter_api.errors import InvalidInputError
from sfilter_api.rounding import with_error

if TYPE_CHECKING:
    from sfilter_client.qiskit import Protocol

_INTRODUCTIONS = {
    "rge": "Gap estimation of three levels at 0, 0.15 and 0.75. Four modes fit any counts alike.",
    "phase": "Phase estimation on an equal superposition of eigenvalues 0.15 and 0.75.",
}
_QISKIT_FLAGS = {
    "batch": "--batch",
    "precision": "--precision",
    "max_jobs": "--max-jobs",
    "max_shots": "--max-shots",
    "max_seconds": "--max-seconds",
    "ibm_session": "--ibm-session",
    "timeout": "--job-timeout",
    "qubits": "--qubits",
}


def demo(
    protocol: Annotated[
        Literal["rge", "phase", "drift", "tune-up"] | None,
        typer.Argument(help="One demo.  [default: rge and phase]"),
    ] = None,
    backend: closed_loop.BackendOption = "aer",
    steps: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Experiments in all, those of earlier runs included."
            "  [default: 100; 600 for drift]",
        ),
    ] = None,
    shots: closed_loop.ShotsOption = None,
    seed: closed_loop.SeedOption = None,
    batch: closed_loop.BatchOption = None,
    precision: closed_loop.PrecisionOption = None,
    max_jobs: closed_loop.MaxJobsOption = None,
    max_shots: closed_loop.MaxShotsOption = None,
    max_seconds: closed_loop.MaxSecondsOption = None,
    ibm_session: closed_loop.IbmSessionOption = False,
    timeout: closed_loop.TimeoutOption = None,
    qubits: closed_loop.QubitsOption = None,
    session: closed_loop.SessionOption = None,
    store: closed_loop.StoreOption = None,
    plot: closed_loop.PlotOption = None,
    views: report.ViewsOption = None,
    server: connection.ServerOption = None,
    token: connection.TokenOption = None,
    tls_ca: connection.TlsCaOption = None,
    tls_cert: connection.TlsCertOption = None,
    tls_key: connection.TlsKeyOption = None,
    as_json: report.JsonOption = False,
) -> None:
    """Run the closed loop on a system whose answer is known.

    rge and phase run on Qiskit; drift follows a simulated qubit that wanders and jumps;
    tune-up takes a simulated transmon from raw IQ points to a benchmarked gate.
    Starts a server of its own unless given --server.
    """
    if protocol == "tune-up" and steps is not None:
        raise InvalidInputError("--steps", "is not for tune-up, whose steps stop at a tolerance")
    if steps is None:
        steps = 600 if protocol == "drift" else 100
    flags = closed_loop.Flags.from_arguments(locals())
    if protocol in ("drift", "tune-up"):
        _refuse_qiskit_flags(flags, protocol)
    if protocol == "drift":
        from sfilter.cli.demo_drift import demo_drift

        demo_drift(flags, as_json=as_json)
        return
    if protocol == "tune-up":
        from sfilter.cli.tune_up.command import demo_tune_up

        demo_tune_up(flags, as_json=as_json)
        return
    if protocol is None and (session or plot or backend.startswith("ibm:")):
        raise InvalidInputError("", "name one demo, rge or phase, with --session, --plot or ibm:")
    reports = {}
    for name in [protocol] if protocol else _INTRODUCTIONS:
        problem = _problem(name)
        report.stderr.print(_INTRODUCTIONS[name], style="bold")
        finished = closed_loop.run_loop(problem, flags)
        reports[name] = closed_loop.run_json(finished) | {"exact_modes": problem.exact_modes()}
        if not as_json:
            _print_answers(finished)
    if as_json:
        report.print_json(reports[protocol] if protocol else reports)


def _refuse_qiskit_flags(flags: closed_loop.Flags, name: str) -> None:
    given = [flag for field, flag in _QISKIT_FLAGS.items() if getattr(flags, field)]
    if given := given + ["--backend"] * (flags.backend != "aer"):
        raise InvalidInputError(given[0], f"is for the demos on Qiskit; {name} simulates its qubit")


def _problem(name: str) -> "Protocol":
    from sfilter_client.qiskit import GapEstimation, PhaseEstimation

    # The window is the paper's prior.
    if name == "rge":
        return GapEstimation([[0, 0, 0], [0, 0.45, 0.3], [0, 0.3, 0.45]], window=(0, 1))
    return PhaseEstimation("0.45*I + 0.3*X", "0", weights=(0.5, 0.5), window=(0, 1))


def _print_answers(finished: closed_loop.FinishedRun) -> None:
    estimate, protocol = finished.result.estimate, finished.protocol
    peaks = report.heaviest_first(estimate)
    shown = [peak for peak in peaks if peak.answer.weight >= closed_loop.LEAST_WEIGHT_SHOWN]
    rows = []
    for peak in shown:
        answer = peak.answer
        found = [answer.mean[name] for name in protocol.energies]
        exact = min(protocol.exact_modes(), key=lambda point: math.dist(point.values(), found))
        rows.append([peak.letter or "-", f"{answer.weight:.3f}", str(answer.multiplicity)])
        for name, value in exact.items():
            rows[-1] += [
                with_error(answer.mean[name], answer.std[name]),
                closed_loop.exact_text(value),
            ]
    report.stdout.print(
        f"\n{protocol.name}: {answers_summary(estimate.answers[: len(shown)])} after"
        f" {counted(estimate.observations, 'experiment')} on {finished.backend}"
        f" (seed {finished.seed})",
        style="bold",
    )
    report.stdout.print(report.fit_quality(estimate))
    columns = [column for name in protocol.energies for column in (name, "exact")]
    report.print_table(["answer", "weight", "modes", *columns], rows)
    if faint := estimate.answers[len(shown) :]:
        total = sum(answer.weight for answer in faint)
        report.stdout.print(f"and {counted(len(faint), 'faint answer')}, of weight {total:.0e}")
    report.print_footnotes(shown)
    report.print_verdict(estimate)
    report.stdout.print()
