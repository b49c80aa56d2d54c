"""The cells of a table. Each prints itself, and tests itself against a published figure.

Both figures come from a sample, so every test has two samples: ours, and the published one, of
which only the size and the rounded figure are known.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from decimal import Decimal
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from sfilter_api.values import Floats

_NUMBER = re.compile(r"\d+(\.\d+)?(e[-+]?\d+)?")
_RESAMPLES = 2000


class Worse(IntEnum):
    LOWER = -1
    HIGHER = 1


LOWER, HIGHER = Worse.LOWER, Worse.HIGHER


class Cell(ABC):
    @abstractmethod
    def __str__(self) -> str: ...

    def p_value(self, published: str, ratio: float) -> float | None:
        """The chance of so bad a figure if nothing had changed, or None if it cannot be judged.

        The published figure had `ratio` times as many runs.
        """
        return None


class Text(Cell):
    """Measured but not judged: a peer's figure, or one that another cell implies."""

    def __init__(self, shown: object) -> None:
        self._text = str(shown)

    def __str__(self) -> str:
        return self._text


class Exact(Text):
    """Chance has no part in it, so any change is for the worse."""

    def p_value(self, published: str, ratio: float) -> float:
        return float(published == str(self))


class Runs(Text):
    def __init__(self, count: int, suffix: str = "") -> None:
        super().__init__(f"{count}{suffix}")
        self.count = count


class Statistic(Cell):
    """Of a sample, with a value or a row of values for each run."""

    def __init__(self, sample: ArrayLike, worse: Worse, style: str = ".2f") -> None:
        self.sample, self.worse, self.style = np.asarray(sample, float), worse, style

    @abstractmethod
    def value(self) -> float: ...

    @abstractmethod
    def test(self, limit: float, size: int) -> float:
        """The one-sided p-value against the figure `limit` of a sample of `size`."""

    def __str__(self) -> str:
        return format(self.value(), self.style)

    def read(self, published: str) -> float | None:
        """The worst value that rounds to the published figure."""
        if not _NUMBER.fullmatch(digits := published.removesuffix("%")):
            return None
        last_place = 10.0 ** int(Decimal(digits).as_tuple().exponent)
        return (float(digits) + self.worse * last_place / 2) / (1 if digits == published else 100)

    def p_value(self, published: str, ratio: float) -> float | None:
        if (limit := self.read(published)) is None:
            return None
        return self.test(limit, max(1, round(ratio * len(self.sample))))


class Share(Statistic):
    """Of runs with a property. Fisher's exact test."""

    def __init__(self, flags: ArrayLike, worse: Worse) -> None:
        super().__init__(np.ravel(flags), worse, ".1%")

    def value(self) -> float:
        return float(self.sample.mean())

    def test(self, limit: float, size: int) -> float:
        ours, theirs = int(self.sample.sum()), int(np.clip(round(limit * size), 0, size))
        counts = [[ours, len(self.sample) - ours], [theirs, size - theirs]]
        return stats.fisher_exact(counts, "greater" if self.worse is HIGHER else "less").pvalue


class Count(Share):
    """A share of so few runs that a percentage would mislead."""

    def __str__(self) -> str:
        return "All" if self.sample.all() else f"{self.sample.sum():.0f} of {len(self.sample)}"

    def read(self, published: str) -> float | None:
        if found := re.fullmatch(r"(\d+) of (\d+)", published):
            return int(found[1]) / int(found[2])
        return 1.0 if published == "All" else None


class Quantile(Statistic):
    """The exceedance test, which is exact for any distribution.

    The published figure is an order statistic, so the share of the distribution beyond it has
    a beta law, and the number of our runs beyond it a beta-binomial one.
    """

    def __init__(self, sample: ArrayLike, level: float, worse: Worse, style: str = ".2f") -> None:
        super().__init__(sample, worse, style)
        self.level = level

    def value(self) -> float:
        # Only `median` can interpolate beside an infinite value.
        is_median = self.level == 0.5
        return float(np.median(self.sample) if is_median else np.quantile(self.sample, self.level))

    def test(self, limit: float, size: int) -> float:
        within = np.sum(self.worse * self.sample <= self.worse * limit)
        rank = 1 + (size - 1) * (self.level if self.worse is HIGHER else 1 - self.level)
        return float(stats.betabinom.cdf(within, len(self.sample), rank, size + 1 - rank))


class Median(Quantile):
    def __init__(self, sample: ArrayLike, worse: Worse, style: str = ".2f") -> None:
        super().__init__(sample, 0.5, worse, style)


class Mean(Statistic):
    """Or another positive `average` of the runs, such as a ratio of two columns' means.

    Student's test on the logarithm, with a bootstrap standard error. The logarithm keeps one
    wild run from deciding, where losses span many decades.
    """

    def __init__(
        self,
        sample: ArrayLike,
        worse: Worse,
        style: str = ".2f",
        average: Callable[[Floats], float] = np.mean,
    ) -> None:
        super().__init__(sample, worse, style)
        self.average = average

    def value(self) -> float:
        return float(self.average(self.sample))

    def test(self, limit: float, size: int) -> float:
        count, tiny = len(self.sample), np.finfo(float).tiny
        picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
        logs = np.log([max(self.average(self.sample[each]), tiny) for each in picks])
        error = logs.std() * np.sqrt(count / (count - 1) * (1 + count / size))
        excess = self.worse * (np.log(max(self.value(), tiny)) - np.log(max(limit, tiny)))
        if not np.isfinite(excess + error):
            return 0.0
        return float(stats.t.sf(excess / error, count - 1)) if error else float(excess <= 0)


class Phrase(Cell):
    """Several figures in one cell, each at a `{}` of the template."""

    def __init__(self, template: str, *parts: Cell) -> None:
        self._template, self._parts = template, parts

    def __str__(self) -> str:
        return self._template.format(*self._parts)

    def p_value(self, published: str, ratio: float) -> float | None:
        pattern = "(.+)".join(map(re.escape, self._template.split("{}")))
        if not (found := re.fullmatch(pattern, published)):
            return None
        pairs = zip(self._parts, found.groups(), strict=True)
        chances = (part.p_value(text, ratio) for part, text in pairs)
        return min((each for each in chances if each is not None), default=None)


def ratio_of_medians(pairs: Floats) -> float:
    return np.divide(*np.median(pairs, axis=0))
