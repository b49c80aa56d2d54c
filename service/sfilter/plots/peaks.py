"""The answers under the letters and colours that they have in every view."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cmp_to_key
from string import ascii_uppercase

from sfilter.plots.chart import Color, series_color
from sfilter.plots.notation import counted
from sfilter_api.values import Answer, Estimate, Mode

MAX_LETTERS = 24
_SLIGHT = 0.02


@dataclass(frozen=True, slots=True)
class Peak:
    """`answer` is number `index` of the estimate. Of its listed `images`, the first holds it.

    `slight` means under a fiftieth of the heaviest answer. The lightest may lack a letter.
    """

    answer: Answer
    index: int
    images: tuple[Mode, ...]
    letter: str
    color: Color
    slight: bool

    def overlaps(self, name: str) -> bool:
        """Whether it runs into another image along this parameter, which widens their mode."""
        return not math.isclose(self.answer.std[name], self.images[0].std[name], rel_tol=1e-6)


def name_peaks(estimate: Estimate) -> list[Peak]:
    """Letter the answers by position, with the slight ones last.

    Close rivals trade ranks at every step, so letters by weight would never hold still.
    """
    answers = estimate.answers
    least = _SLIGHT * max((answer.weight for answer in answers), default=0)
    leading = sum(answer.weight >= least for answer in answers[:MAX_LETTERS])
    position = cmp_to_key(_compare_positions)
    order = sorted(range(leading), key=lambda index: position(answers[index]))
    return [
        Peak(
            answers[index],
            index,
            _images(estimate, index),
            letter=ascii_uppercase[rank] if rank < MAX_LETTERS else "",
            color=series_color(rank) if rank < leading else "muted",
            slight=answers[index].weight < least,
        )
        for rank, index in enumerate([*order, *range(leading, len(answers))])
    ]


def answers_summary(answers: Sequence[Answer]) -> str:
    """Such as `1 answer in 4 modes`."""
    modes = sum(answer.multiplicity for answer in answers)
    text = counted(len(answers), "answer")
    return f"{text} in {counted(modes, 'mode')}" if modes > len(answers) else text


def symmetry_notes(peaks: Sequence[Peak]) -> list[str]:
    """What must be said beside these answers' values, if a symmetry has chosen their order."""
    notes = []
    if any(peak.answer.multiplicity > 1 for peak in peaks):
        notes.append(
            "An answer's modes are the same physics, relabelled or mirrored: no counts can tell"
            " them apart."
        )
    overlapping = (peak for peak in peaks if any(map(peak.overlaps, _free(peak.answer))))
    if letters := sorted(peak.letter for peak in overlapping if peak.letter):
        notes.append(
            f"Equivalent modes overlap in {', '.join(letters)}. Values are sorted and made"
            " positive, so a small gap or frequency may be zero."
        )
    return notes


def width(part: Answer | Mode, name: str) -> float:
    """The standard deviation, but at least what float64 can tell apart."""
    return max(part.std[name], math.ulp(part.mean[name]), 1e-150)


def _free(part: Answer | Mode) -> list[str]:
    """Its names, without the derived quantities at their end."""
    return list(part.mean)[: len(part.covariance)]


def _images(estimate: Estimate, index: int) -> tuple[Mode, ...]:
    answer = estimate.answers[index]

    def distance(mode: Mode) -> float:
        return math.hypot(*((mode.mean[x] - answer.mean[x]) / width(mode, x) for x in _free(mode)))

    if listed := sorted((mode for mode in estimate.modes if mode.answer == index), key=distance):
        return tuple(listed)
    weight = answer.weight / answer.multiplicity
    return (Mode(weight, answer.mean, answer.std, answer.covariance, answer.model, index),)


def _compare_positions(first: Answer, second: Answer) -> int:
    if first.model != second.model:
        return -1 if first.model < second.model else 1
    for name, mean in first.mean.items():
        gap = mean - second.mean[name]
        if abs(gap) > first.std[name] + second.std[name]:
            return -1 if gap < 0 else 1
    return 0
