"""What commands print: results on standard output, progress and notes on standard error."""

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.text import Text
from rich.tree import Tree

from sfilter.plots import VIEWS, check_plot_path, checked_views
from sfilter.plots.notation import counted
from sfilter.plots.peaks import MAX_LETTERS, Peak, name_peaks, symmetry_notes
from sfilter_api.display import answer_table, departure_notes, verdict
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Answer, Estimate, Mode, TrackPoint, TreeNode

if TYPE_CHECKING:
    from sfilter.files.table import Table

JsonOption = Annotated[
    bool, typer.Option("--json", help="Print the result as one JSON object, and nothing else.")
]
StrictOption = Annotated[
    bool, typer.Option("--strict", help="Exit with status 3 unless the result is trusted.")
]
ViewsOption = Annotated[
    str | None,
    typer.Option(metavar="A,B", help=f"Draw only these, in this order: {', '.join(VIEWS)}."),
]

# Users' names and labels pass through these, so nothing in a string is read as markup.
stdout = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
stderr = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

EXIT_NOT_TRUSTED = 3
_GAP = "   "
_MOST_JUMPS_SHOWN = 5
_SECONDS_BETWEEN_LOG_LINES = 5.0
_NODE_SYMBOLS = {"decision": "●", "mixture": "▲", "filter": "■"}


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def check_picture(plot: Path | None, views: str | None) -> None:
    """Refuse a bad `--plot` or `--views` before any work is done."""
    checked_views(views)
    if plot is not None:
        check_plot_path(plot)
    elif views is not None:
        raise InvalidInputError("--views", "picks the views of a picture; add --plot FILE")


def print_json(value: object) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_finite(value), indent=2, allow_nan=False))


def estimate_json(estimate: Estimate, track: Sequence[TrackPoint] | None = None) -> dict[str, Any]:
    """The object that `--json` prints; docs/cli.md lists its keys."""
    return {
        "observations": estimate.observations,
        "shots": estimate.shots,
        "evolution_time": estimate.evolution_time,
        "log_evidence": estimate.log_evidence,
        "log_evidence_error": estimate.log_evidence_error,
        "reduced_chi2": estimate.reduced_chi2,
        "effective_sample_size": estimate.effective_sample_size,
        "stop_reason": estimate.stop_reason,
        "trusted": estimate.trusted,
        "warnings": [{"code": w.code, "message": w.message} for w in estimate.warnings],
        "departures": list(map(asdict, estimate.departures)),
        "junk_rows": list(estimate.junk_rows),
        "models": estimate.models,
        "answers": [
            _peak_json(answer) | {"multiplicity": answer.multiplicity}
            for answer in estimate.answers
        ],
        "modes": [_peak_json(mode) | {"answer": mode.answer} for mode in estimate.modes],
        "jumps": estimate.jumps,
    } | ({} if track is None else {"track": list(map(asdict, track))})


def print_estimate(
    estimate: Estimate,
    tree: TreeNode | None = None,
    table: "Table | None" = None,
    track: Sequence[TrackPoint] | None = None,
) -> None:
    """Print each model's answers, lettered as in pictures, the tree if given, and the verdict.

    `table` is the one that was fitted, by whose lines junk rows are then named.
    """
    stdout.print(
        f"{counted(estimate.observations, 'observation')}, {counted(estimate.shots, 'shot')},"
        f" {fit_quality(estimate)}"
    )
    if track:
        print_present(track)
    competing = len(estimate.models) > 1
    peaks = heaviest_first(estimate) if estimate.observations else []
    for model, probability in sorted(estimate.models.items(), key=lambda item: -item[1]):
        stdout.print()
        if competing:
            stdout.print(f"Model {printable(model)}: probability {probability:.3g}", style="bold")
        _print_answers(estimate, [peak for peak in peaks if peak.answer.model == model])
    if peaks:
        print_footnotes(peaks)
    if estimate.junk_rows:
        _print_junk(estimate.junk_rows, table, "recent row" if track else "row")
    if tree is not None:
        stdout.print()
        stdout.print(_branch(tree, name_models=competing), soft_wrap=False)
    if estimate.stop_reason is not None:
        stdout.print(f"\nDone: the stop rule '{estimate.stop_reason.lower()}' is met.")
    print_verdict(estimate)


def print_verdict(estimate: Estimate) -> None:
    """Whether to trust it, the departures that were found, and the warnings."""
    stdout.print(f"\n{verdict(estimate)}", style=verdict_style(estimate.trusted))
    for note in departure_notes(estimate):
        stdout.print(printable(note))
    for warning in estimate.warnings:
        print_warning(f"Warning {warning.code}", warning.message)


def verdict_style(trusted: bool) -> str:
    return "bold green" if trusted else "bold yellow"


def exit_unless(trusted: bool) -> None:
    """The end of a command with `--strict`."""
    if not trusted:
        raise typer.Exit(EXIT_NOT_TRUSTED)


def print_warning(heading: str, message: str) -> None:
    # A message may end in lines to paste into the spec.
    lines = "\n".join(map(printable, message.split("\n")))
    stdout.print(Text.assemble((f"\n{heading}: ", "bold yellow"), lines))


def heaviest_first(estimate: Estimate) -> list[Peak]:
    """The estimate's answers in their order, with their letters."""
    return sorted(name_peaks(estimate), key=lambda peak: peak.index)


def fit_quality(estimate: Estimate) -> str:
    text = f"log evidence {estimate.log_evidence:.2f}"
    if estimate.log_evidence_error is not None:
        text += f" +/- {max(estimate.log_evidence_error, 0.01):.2f}"
    if estimate.reduced_chi2 is not None:
        text += f", reduced chi-squared {estimate.reduced_chi2:.3g}"
    return text


def print_footnotes(peaks: Sequence[Peak] = ()) -> None:
    """How to read a table of values, or of these answers."""
    for note in symmetry_notes(peaks):
        stdout.print(note)
    stdout.print("Brackets hold one standard deviation, in the last digits.", style="dim")


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table whole. A narrow terminal wraps its lines; it never cuts a number short."""
    cells = [list(map(printable, row)) for row in (header, *rows)]
    widths = _column_widths(cells)
    top, *lines = (_GAP.join(map(set_cell_size, row, widths)).rstrip() for row in cells)
    stdout.print(top, style="bold")
    stdout.print(("-" if stdout.options.ascii_only else "─") * min(_width(cells), stdout.width))
    stdout.print("\n".join(lines))


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the count done so far: a bar in a terminal, lines in a log."""
    description = printable(description)
    if stderr.is_terminal:
        from rich import progress

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=stderr,
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(description, total=total)
            yield lambda done: bar.update(task, completed=done)
        return

    last_line = time.monotonic()

    def log(done: int) -> None:
        nonlocal last_line
        if done == total or time.monotonic() - last_line > _SECONDS_BETWEEN_LOG_LINES:
            last_line = time.monotonic()
            stderr.print(f"{description} {done}/{total}")

    yield log


@contextmanager
def waiting(description: str) -> Iterator[None]:
    """Show a spinner in a terminal, for work whose progress cannot be counted."""
    if stderr.is_terminal:
        with stderr.status(Text(printable(description))):
            yield
    else:
        yield


def _peak_json(peak: Answer | Mode) -> dict[str, Any]:
    return {
        "weight": peak.weight,
        "model": peak.model,
        "mean": peak.mean,
        "std": peak.std,
        "covariance": peak.covariance.tolist(),
    }


def _print_answers(estimate: Estimate, peaks: Sequence[Peak]) -> None:
    if not peaks:
        return
    shown, lighter = peaks[:MAX_LETTERS], peaks[MAX_LETTERS:]
    header, rows = answer_table(estimate, [peak.answer for peak in shown], _weight)
    letters = ["answer", *(peak.letter or "-" for peak in shown)]
    cells = [[letter, *row] for letter, row in zip(letters, [header, *rows], strict=True)]
    turned = [list(column) for column in zip(*cells, strict=True)]
    if _width(cells) > max(stdout.width, _width(turned)):
        cells = turned
    print_table(cells[0], cells[1:])
    if lighter:
        stdout.print(
            f"and {counted(len(lighter), 'lighter answer')}, together of weight"
            f" {_weight(sum(peak.answer.weight for peak in lighter))}; --json lists them"
        )


def print_present(track: Sequence[TrackPoint]) -> None:
    """The clock that an estimate with `[drift]` refers to, and the jumps before it."""
    from sfilter.plots.clock import clock_text

    jumps = [point.clock for point in track for _ in range(point.jumps)]
    found = f"{counted(len(jumps), 'jump')} found" if jumps else "No jump found"
    if jumps:
        found += ", the latest" * (len(jumps) > _MOST_JUMPS_SHOWN)
        found += f" near {', '.join(map(clock_text, jumps[-_MOST_JUMPS_SHOWN:]))}"
    stdout.print(f"Values at the latest clock, {clock_text(track[-1].clock)}. {found}.")


def _print_junk(places: Sequence[int], table: "Table | None", noun: str) -> None:
    from sfilter.files.sheet import listed

    numbers, word = (table.lines_of(places), table.line_word) if table else (places, "place")
    stdout.print(
        f"\n{counted(len(numbers), noun)} judged to be junk, which the fit allows for:"
        f" {word}{'s' * (len(numbers) > 1)} {listed(numbers)}"
        f" of the {'table' if table else 'history, counting from 0'}."
    )


def _width(cells: Sequence[Sequence[str]]) -> int:
    widths = _column_widths(cells)
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _column_widths(cells: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(cell_len, column)) for column in zip(*cells, strict=True)]


def _weight(weight: float) -> str:
    return f"{weight:.3f}" if weight >= 1e-3 else f"{weight:.0e}"


def _branch(node: TreeNode, *, name_models: bool) -> Tree:
    symbol = "" if stdout.options.ascii_only else f"{_NODE_SYMBOLS[node.kind]} "
    label = Text(f"{symbol}{node.kind} {_weight(node.weight)}")
    if node.kind == "filter":
        model = f"{printable(node.model)}, " if name_models else ""
        particles = counted(node.particles, "particle")
        label.append(f"  {model}{particles}, {node.effective_sample_size:,.0f} effective", "dim")
    branch = Tree(label)
    branch.children = [_branch(child, name_models=name_models) for child in node.children]
    return branch


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
