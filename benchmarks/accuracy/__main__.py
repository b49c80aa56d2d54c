"""Accuracy over many seeds, with a verdict on each row against docs/accuracy.md.

Tables and figures are saved in benchmarks/out/accuracy. The exit status is 1 if a row is worse.
"""

import argparse
import asyncio
import shutil
import sys
import traceback
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import Progress

from benchmarks.accuracy import (
    costs,
    cross_resonance,
    days,
    drift,
    goals,
    ising,
    lab,
    paper,
    readouts,
    robust,
    trust,
    tune_up,
    visits,
)
from benchmarks.accuracy.pool import Pool, Workers
from benchmarks.accuracy.tables import Page, Table, Verdict, markdown
from sfilter.estimator import warm_up

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "accuracy.md"
IMAGES = ROOT / "docs" / "images" / "accuracy"
OUT = ROOT / "benchmarks" / "out" / "accuracy"

Section = Callable[[Pool], Awaitable[Sequence[Table | Figure]]]
# With the share of its runs that `--quick` makes. A median needs about 16 runs to be found worse.
SECTIONS: dict[str, tuple[Section, float]] = {
    "rge": (paper.rge, 0.2),
    "modes": (trust.modes, 0.2),
    "information": (trust.information, 0.6),
    "coverage": (trust.coverage, 0.25),
    "goals": (goals.goals, 0.25),
    "gates": (goals.gates, 0.3),
    "cross-resonance": (cross_resonance.cross_resonance, 0.3),
    "days": (days.days, 0.3),
    "tune-up": (tune_up.tune_up, 0.08),
    "imperfect": (robust.imperfect, 0.15),
    "exact": (robust.exact, 0.2),
    "broken": (robust.broken, 0.2),
    "wrong-model": (goals.wrong_model, 1),
    "ising": (ising.ising, 0.2),
    "many-modes": (lab.many_modes, 0.2),
    "scans": (lab.scans, 0.2),
    "others": (lab.others, 0.2),
    "warnings": (lab.warnings, 0.25),
    "laws": (readouts.laws, 0.2),
    "levels": (readouts.levels, 0.1),
    "noise": (readouts.noise, 0.2),
    "walk": (drift.walk, 0.4),
    "rate": (drift.rate, 0.2),
    "jumps": (drift.jumps, 0.5),
    "day": (visits.day, 0.05),
    "due": (visits.due, 0.04),
    "endurance": (drift.endurance, 0.25),
    "alarms": (drift.alarms, 0.3),
    "measured": (trust.measured, 1),
    "files": (readouts.files, 1),
    "collapse-free": (paper.collapse_free, 0.32),
    "rabi": (paper.rabi, 0.5),
    "sweeps": (paper.sweeps, 0.16),
    "example": (paper.example, 1),
}
# These are for docs/performance.md, and need the machine to themselves.
TIMINGS = {"costs": costs.costs, "chevron": costs.chevron}


def main() -> int:
    options = _options()
    warm_up()
    names = [name for name in dict.fromkeys(options.sections or SECTIONS) if name in SECTIONS]
    verdicts = asyncio.run(_measure(names, options)) if names else []
    for name in options.sections:
        if name in TIMINGS:
            print(TIMINGS[name](options.first_seed))
    for row, verdict in verdicts:
        if verdict.word not in ("ok", "not judged"):
            print(f"{row}: {verdict}")
    counts = Counter(verdict.word for _, verdict in verdicts)
    print(", ".join(f"{count} {word}" for word, count in counts.most_common()))
    return int(bool(counts["WORSE"] or counts["FAILED"]))


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    named = f"any of {', '.join(SECTIONS)}, which are the default; or {', '.join(TIMINGS)}"
    parser.add_argument("sections", nargs="*", help=named)
    parser.add_argument("--quick", action="store_true", help="fewer runs, as in `make accuracy`")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of runs")
    parser.add_argument("--first-seed", type=int, default=100_000, help="tune on lower seeds")
    parser.add_argument("--reference", type=Path, default=PAGE, help="the page to judge against")
    parser.add_argument("--write", action="store_true", help="put the results into the docs")
    options = parser.parse_intermixed_args()
    if unknown := set(options.sections) - set(SECTIONS) - set(TIMINGS):
        parser.error(f"unknown section {unknown.pop()}")
    if not options.reference.is_file():
        parser.error(f"no such file: {options.reference}")
    return options


async def _measure(names: list[str], options: argparse.Namespace) -> list[tuple[str, Verdict]]:
    reference = _read(options.reference)
    OUT.mkdir(parents=True, exist_ok=True)

    async def measure(name: str) -> list[tuple[str, Verdict]]:
        section, share = SECTIONS[name]
        pool = Pool(workers, options.first_seed, options.scale * (share if options.quick else 1))
        try:
            made = await section(pool)
            print(f"## {name} ({pool.seconds():.0f} s of processor time)\n", flush=True)
            return [x for each in made for x in _report(name, each, reference, options.write)]
        except Exception as error:
            # The other sections' hours of work are still worth having.
            traceback.print_exc()
            return [(name, Verdict("FAILED", repr(error)))]

    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        workers = Workers(progress)
        try:
            return [x for found in await asyncio.gather(*map(measure, names)) for x in found]
        finally:
            workers.close()


def _report(
    name: str, made: Table | Figure, reference: Page, write: bool
) -> list[tuple[str, Verdict]]:
    if isinstance(made, Figure):
        made.savefig(image := OUT / f"{name}.png", dpi=90)
        if write:
            shutil.copy(image, IMAGES)
        return []
    judged = list(zip(made.rows, reference.judge(made), strict=True))
    text = markdown([*made.header, "Verdict"], [[*made.shown(row), str(x)] for row, x in judged])
    print(text, flush=True)
    (OUT / f"{name}.md").write_text(text, encoding="utf-8")
    if write:
        PAGE.write_text(_read(PAGE).replaced(made), encoding="utf-8", newline="\n")
    return [(", ".join([name, *made.labels(row).values()]), verdict) for row, verdict in judged]


def _read(path: Path) -> Page:
    return Page(path.read_text(encoding="utf-8"))


if __name__ == "__main__":
    sys.exit(main())
