"""The table of calibrations: searched and cut into pages here, so that it covers every subject."""

from collections import Counter
from collections.abc import Callable, Iterable

from sfilter.plots.calibrations import Wording
from sfilter.plots.notation import measured
from sfilter.server.web.listing import one_page
from sfilter.server.web.reply import Reply, json_reply
from sfilter_api.calibrations import Calibration, CalibrationStatus

Table = Callable[[], Iterable[Calibration]]


def calibration_list(table: Table, search: str, page: str, previous: Reply | None) -> Reply:
    lines, words = list(table()), search.casefold().split()
    found = [line for line in lines if all(_has(line, word) for word in words)]
    shown, number, pages = one_page(found, page)
    counts = Counter(line.status for line in lines)
    return json_reply(
        {
            "lines": list(map(_entry, shown)),
            "total": len(lines),
            "found": len(found),
            "page": number,
            "pages": pages,
            "tally": [(status, counts[status]) for status in CalibrationStatus if counts[status]],
        }
    )


def _has(line: Calibration, word: str) -> bool:
    """A status is matched whole, or a search for "trusted" would find the untrusted."""
    if word == "trusted":
        return line.trusted
    if word in CalibrationStatus.__members__.values():
        return word == line.status
    return word in " ".join((line.subject, line.name, line.session, *line.warnings)).casefold()


def _entry(line: Calibration) -> dict[str, object]:
    said = Wording.of(line, measured)
    return {
        "subject": line.subject,
        "name": line.name,
        "value": said.value,
        "trusted": line.trusted,
        "status": line.status,
        "said": said.status,
        "asEarlier": said.as_earlier,
        "times": said.times,
        "session": line.session,
        "earlier": _entry(line.last_trusted) if line.last_trusted else None,
    }
