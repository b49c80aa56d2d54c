"""`sfilter run t1` and `sfilter run ramsey`: a whole chip, and its report."""

from collections import defaultdict
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from sfilter.cli import closed_loop, report
from sfilter.plots.notation import chip_summary, chip_verdict, counted
from sfilter_api.display import departure_notes
from sfilter_api.rounding import with_error

if TYPE_CHECKING:
    from sfilter_client.qiskit import ChipResult, QubitResult, RamseyEstimation, T1Estimation


def run_chip(
    protocol: "T1Estimation | RamseyEstimation",
    flags: closed_loop.Flags,
    *,
    as_json: bool,
    strict: bool,
) -> None:
    from sfilter_client.qiskit import ChipLoop

    budget = flags.budget()
    loop = ChipLoop(
        protocol,
        flags.backend,
        qubits="all" if flags.qubits is None else flags.qubits,
        ibm_session=flags.ibm_session,
        timeout=flags.timeout,
    )
    options: dict[str, Any] = {"seed": flags.seed, "shots": flags.shots}
    options |= {"precision": flags.precision, "budget": budget, "batch": flags.batch}
    loop.specs(**options)  # Refuses a bad flag before a server is started.
    name = flags.session or closed_loop.fresh_name(protocol.name)
    with closed_loop.client_for(flags) as client:
        with closed_loop.explaining_conflict("qubits"), report.waiting("Opening the sessions"):
            group = loop.group(client, name, **options)
        with closed_loop.reporting(protocol.name, flags, f"--session {name}") as callbacks:
            result = loop.run(group, budget, batch=flags.batch, **callbacks)
        seed = next(iter(group.sessions.values())).spec["seed"]
    # The numbers come first, so that a picture that cannot be saved does not cost them.
    if as_json:
        report.print_json(_chip_json(result, name, seed, list(group.sessions)))
    else:
        _print_chip(result, has_precision=bool(flags.precision))
    if flags.plot:
        from sfilter.plots import save_chip_plot

        save_chip_plot(result, flags.plot)
    if strict:
        report.exit_unless(result.trusted)


def _chip_json(result: "ChipResult", name: str, seed: int, sessions: list[str]) -> dict[str, Any]:
    qubits = [
        {
            "qubit": each.qubit,
            "session": session,
            "status": each.status,
            "reason": each.reason,
            "trusted": each.trusted,
            "quantities": {key: asdict(found) for key, found in each.quantities.items()},
            "reported": each.reported,
            "observations": each.estimate.observations,
            "shots": each.estimate.shots,
            "reduced_chi2": each.estimate.reduced_chi2,
            "warnings": [asdict(warning) for warning in each.warnings],
            "departures": list(map(asdict, each.estimate.departures)),
        }
        for each, session in zip(result.qubits.values(), sessions, strict=True)
    ]
    return {
        "protocol": result.protocol,
        "trusted": result.trusted,
        "qubits": qubits,
        "session": name,
        "seed": seed,
        "backend": result.backend,
        "budget": asdict(result.budget),
        "usage": asdict(result.usage),
        "stopped_by": result.stopped_by,
        "cautions": result.cautions,
    }


def _print_chip(result: "ChipResult", *, has_precision: bool) -> None:
    out, qubits = report.stdout, result.qubits.values()
    columns = {result.time: f"{result.time} (us)"}
    if result.protocol == "ramsey":
        columns["detuning"] = "detuning (kHz)"
    columns["readout_error"] = "readout error"
    header = ["qubit", *columns.values(), f"reported {result.time}", "shots", "status"]
    report.print_table(header, [_row(each, list(columns)) for each in qubits])
    report.print_footnotes()
    out.print(f"\n{report.printable(result.backend)}: {chip_summary(result)}.")
    out.print(chip_verdict(result), style=report.verdict_style(result.trusted))
    for each in qubits:
        for note in departure_notes(each.estimate) if each.quantities else ():
            out.print(f"Qubit {each.qubit}. {report.printable(note)}")

    warned = defaultdict(list)
    for each in qubits:
        for warning in each.warnings:
            warned[warning.code].append((each.qubit, warning.message))
    for code, cases in warned.items():
        (first, message), numbers = cases[0], ", ".join(str(qubit) for qubit, _ in cases)
        where = f"qubit {first}" if len(cases) == 1 else f"qubits {numbers}. For qubit {first}"
        report.print_warning(f"Warning {code} on {where}", message)
    for caution in result.cautions:
        report.print_warning("Caution", f"{caution}.")
    closed_loop.print_early_stop(result.stopped_by)
    if short := sum(each.status == "unresolved" for each in qubits):
        out.print(f"\n{counted(short, 'unresolved qubit')}: a larger budget may give a number.")
    if has_precision and (short := sum(each.status == "measured" for each in qubits)):
        out.print(f"\n{counted(short, 'qubit')} fell short of the precision: raise the budget.")


def _row(qubit: "QubitResult", names: list[str]) -> list[str]:
    found = (qubit.quantities.get(name) for name in names)
    status = qubit.status.replace("_", " ") + (f": {qubit.reason}" if qubit.reason else "")
    return [
        str(qubit.qubit),
        *(with_error(each.value, each.std) if each else "-" for each in found),
        f"{qubit.reported:.1f}" if qubit.reported else "-",
        f"{qubit.estimate.shots:,}",
        ", ".join([status, *(warning.code for warning in qubit.warnings)]),
    ]
