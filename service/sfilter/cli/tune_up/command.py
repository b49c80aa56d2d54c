"""The command: its flags and its report."""

import re
import secrets
from dataclasses import asdict

import typer

from sfilter.cli import closed_loop, report
from sfilter.cli.tune_up import script
from sfilter.cli.tune_up.pulses import Pulse
from sfilter.cli.tune_up.rehearsal import Rehearsal, Result
from sfilter_api.errors import InvalidInputError
from sfilter_api.rounding import with_error

_STEPS = 9


def demo_tune_up(flags: closed_loop.Flags, *, as_json: bool) -> None:
    if flags.shots is not None:
        raise InvalidInputError("--shots", "is not for tune-up, whose script sets each step's own")
    if flags.plot:
        raise InvalidInputError("--plot", "is not for tune-up; with --server, plot any one step")
    seed = secrets.randbelow(2**32) if flags.seed is None else flags.seed
    if seed < 0:
        raise InvalidInputError("--seed", f"must not be negative (got {seed})")
    name, x90, failure = flags.session or closed_loop.fresh_name("tune-up"), None, None
    report.stderr.print(
        f"A simulated transmon, from raw IQ points to a benchmarked gate (seed {seed}).",
        style="bold",
    )
    with closed_loop.client_for(flags) as client, report.progress_bar("Steps", _STEPS) as show:
        lab = Rehearsal(client, name, seed, show)
        try:
            x90 = script.tune_up(lab)
        except script.UntrustedError as error:
            failure = str(error)
    if as_json:
        known = {"seed": seed, "session": name, "subject": lab.subject, "shots": lab.transmon.shots}
        made = {"results": list(map(asdict, lab.results)), "x90": x90 and asdict(x90)}
        report.print_json(known | made | {"failure": failure})
    else:
        _print_report(lab, x90)
    if failure:
        report.stderr.print(report.printable(f"Stopped at {failure}"))
        raise typer.Exit(report.EXIT_NOT_TRUSTED)


def _print_report(lab: Rehearsal, x90: Pulse | None) -> None:
    header = "", "measured", "truth", "unit", "tolerance", "shots", ""
    report.print_table(header, [_row(each) for each in lab.results])
    within = sum(each.trusted and each.miss <= 1 for each in lab.results)
    report.stdout.print(f"\n{within} of {len(script.GOALS)} values are trusted and in tolerance.")
    if lab.discriminator:
        shares = ", ".join(f"{x:.0%}" for x in lab.discriminator.assignment.diagonal())
        report.stdout.print(f"States 0, 1 and 2 are read as prepared in {shares} of shots.")
    if x90:
        report.stdout.print(
            f"After {lab.transmon.shots:,} shots, the π/2 pulse is at {x90.frequency:.4f} MHz,"
            f" with amplitude {x90.amplitude:.5f} and DRAG {x90.beta:.3f} ns."
        )
    report.stdout.print(report.printable(f"The script to copy: {script.__file__}"))


def _row(result: Result) -> list[str]:
    goal = script.GOALS[result.name]
    verdict = "" if result.miss <= 1 else "MISSED"
    return [
        result.name,
        with_error(result.value, result.std),
        _truth_text(result),
        result.unit,
        format(goal.tolerance, ".0%" if goal.is_relative else "g"),
        f"{result.shots:,}",
        verdict if result.trusted else "UNTRUSTED",
    ]


def _truth_text(result: Result) -> str:
    """To the digits of the measured value."""
    return re.sub(r"\(.*\)", "", with_error(result.truth, result.std))
