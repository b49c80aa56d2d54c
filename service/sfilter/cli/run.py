"""`sfilter run`: the closed loop on the user's own system, or on a whole chip."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from sfilter.cli import chip, closed_loop, connection, report
from sfilter_api.errors import InvalidInputError

if TYPE_CHECKING:
    from sfilter_client.qiskit import ExactEvolution, ProductFormula, RepeatedCircuit


def run(
    protocol: Annotated[
        Literal["rge", "phase", "t1", "ramsey"],
        typer.Argument(
            help="rge finds gaps, and phase eigenvalues. t1 and ramsey measure a chip's qubits."
        ),
    ],
    hamiltonian: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help='"0.3*ZI + 0.2*XX", or a matrix: "[[0, 1], [1, 2]]".'),
    ] = None,
    circuit: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="In its place, an OpenQASM 2 circuit to repeat."),
    ] = None,
    state: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="phase: 01+-rl for each qubit (qubit 0 last), amplitudes between commas, "
            "or a .qasm file.  [default: zeros]",
        ),
    ] = None,
    eigenvalues: Annotated[
        int | None,
        typer.Option(metavar="N", help="phase: how many the state populates.  [default: 2]"),
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option(metavar="W,W,...", help="phase: their populations.  [default: learned]"),
    ] = None,
    window: Annotated[
        str | None,
        typer.Option(metavar="LOW,HIGH", help="Where the energies lie.  [default: a norm bound]"),
    ] = None,
    evolution: Annotated[
        Literal["exact", "trotter"] | None,
        typer.Option(help="Diagonalise (to validate), or a product formula.  [default: exact]"),
    ] = None,
    dt: Annotated[
        float | None,
        typer.Option(
            metavar="T", help="A step's time.  [default: fits the depth; 1 for --circuit]"
        ),
    ] = None,
    max_depth: Annotated[
        int | None, typer.Option(metavar="N", help="The most steps in a circuit.  [default: 64]")
    ] = None,
    max_delay: Annotated[
        float | None,
        typer.Option(metavar="US", help="t1, ramsey: the longest delay, in us.  [default: 1000]"),
    ] = None,
    max_detuning: Annotated[
        float | None,
        typer.Option(metavar="KHZ", help="ramsey: the largest detuning, in kHz.  [default: 1000]"),
    ] = None,
    backend: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="aer, a noisy fake device such as fake_torino, or ibm:NAME.  "
            "[default: aer; fake_manila for t1 and ramsey]",
        ),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Experiments in all, those of earlier runs included.  "
            "[default: 300; 40 a qubit for t1 and ramsey]",
        ),
    ] = None,
    shots: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Shots an experiment.  [default: 32 for phase, 16 for rge, else 100]"
        ),
    ] = None,
    seed: closed_loop.SeedOption = None,
    batch: closed_loop.BatchOption = None,
    precision: Annotated[
        str | None,
        typer.Option(
            metavar="STD",
            help="Stop early once every energy is known this well. t1, ramsey: stop each qubit at "
            "a standard deviation such as 5%, 10us or 5%,2kHz.",
        ),
    ] = None,
    max_jobs: closed_loop.MaxJobsOption = None,
    max_shots: closed_loop.MaxShotsOption = None,
    max_seconds: closed_loop.MaxSecondsOption = None,
    ibm_session: closed_loop.IbmSessionOption = False,
    timeout: closed_loop.TimeoutOption = None,
    qubits: Annotated[
        str | None,
        typer.Option(
            metavar="I,J,...",
            help="Physical qubits, ancilla last. t1, ramsey: also all, or apart1 or apart2 for "
            "half without neighbours.  [default: the best; all]",
        ),
    ] = None,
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
    strict: report.StrictOption = False,
) -> None:
    """Find the eigenvalues or gaps of your own system, or a chip's T1 or T2, with Qiskit.

    Starts a server of its own unless given --server.
    """
    on_chip = protocol in ("t1", "ramsey")
    if backend is None:
        backend = "fake_manila" if on_chip else "aer"
    if steps is None:
        steps = 40 if on_chip else 300
    flags = closed_loop.Flags.from_arguments(locals())
    if protocol != "ramsey":
        _refuse_any("is for ramsey", max_detuning=max_detuning)
    if on_chip:
        _refuse_any("is for phase and rge", views=views)
        _refuse_any("is for phase", state=state, eigenvalues=eigenvalues, weights=weights)
        _refuse_any("is for phase and rge", hamiltonian=hamiltonian, circuit=circuit, window=window)
        _refuse_any("is for phase and rge", evolution=evolution, dt=dt, max_depth=max_depth)

        from sfilter_client.qiskit import RamseyEstimation, T1Estimation

        limits = _given(max_delay=max_delay, max_detuning=max_detuning)
        kind = T1Estimation if protocol == "t1" else RamseyEstimation
        chip.run_chip(kind(**limits), flags, as_json=as_json, strict=strict)
        return
    _refuse_any("is for t1 and ramsey", max_delay=max_delay)
    if protocol == "rge":
        _refuse_any("is for phase", state=state, eigenvalues=eigenvalues, weights=weights)

    from sfilter_client.qiskit import GapEstimation, PhaseEstimation, Protocol

    system = _system(hamiltonian, circuit, evolution, dt=dt, max_depth=max_depth)
    bounds = None if window is None else closed_loop.numbers("--window", window, float)
    problem: Protocol
    if protocol == "rge":
        problem = GapEstimation(system, window=bounds)
    else:
        shares = None if weights is None else closed_loop.numbers("--weights", weights, float)
        problem = PhaseEstimation(
            system, _state(state), eigenvalues=eigenvalues, weights=shares, window=bounds
        )
    finished = closed_loop.run_loop(problem, flags)
    if as_json:
        report.print_json(closed_loop.run_json(finished))
    else:
        report.print_estimate(finished.result.estimate)
        closed_loop.print_answers(finished)
    if strict:
        report.exit_unless(finished.result.estimate.trusted)


def _system(
    hamiltonian: str | None, circuit: Path | None, evolution: str | None, **grid: Any
) -> "ExactEvolution | ProductFormula | RepeatedCircuit":
    from sfilter_client.qiskit import ExactEvolution, ProductFormula, RepeatedCircuit

    grid = _given(**grid)
    if circuit is not None:
        _refuse_any("does not go with --circuit", hamiltonian=hamiltonian, evolution=evolution)
        return RepeatedCircuit(_read_qasm("--circuit", circuit), **grid)
    if hamiltonian is None:
        raise InvalidInputError(
            "--hamiltonian", 'give one, such as "0.3*ZI + 0.2*XX", or --circuit'
        )
    if evolution == "trotter":
        return ProductFormula(hamiltonian, **grid)
    _refuse_any("needs --evolution trotter or --circuit", **grid)
    return ExactEvolution(hamiltonian)


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _refuse_any(reason: str, **flags: object) -> None:
    for name in _given(**flags):
        raise InvalidInputError(f"--{name.replace('_', '-')}", reason)


def _state(text: str | None) -> Any:
    if text and text.lower().endswith(".qasm"):
        return _read_qasm("--state", Path(text))
    return closed_loop.numbers("--state", text, complex) if text and "," in text else text


def _read_qasm(flag: str, path: Path) -> Any:
    from qiskit import qasm2

    text = path.read_text(encoding="utf-8-sig", errors="replace")
    try:
        return qasm2.loads(
            text, include_path=(path.parent,), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        )
    except qasm2.QASM2Error as error:
        raise InvalidInputError(flag, f"{path} is not OpenQASM 2: {error.message}") from None
