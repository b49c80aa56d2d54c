"""What a row can hold. Each law has one module, which knows its columns and its statistics."""

from collections.abc import Sequence

from sfilter.outcomes.analog import Analog
from sfilter.outcomes.binomial import Binomial
from sfilter.outcomes.counts import Counts
from sfilter.outcomes.iq import IQ
from sfilter.outcomes.law import Law
from sfilter.outcomes.photons import Photons

LAWS: dict[str, Law] = {law.name: law for law in (Binomial(), Photons(), Analog(), IQ(), Counts())}


def law_of(outcome: str, labels: Sequence[str]) -> Law:
    return Counts(labels) if outcome == Counts.name else LAWS[outcome]
