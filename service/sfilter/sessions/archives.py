"""An estimator from an archive, which anyone may have edited."""

from sfilter.estimator import Estimator
from sfilter.ledger import checked, whole
from sfilter_api.archive import SessionArchive
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Experiment, Observation

# Leaves room for later ids in a 64-bit column.
_MAX_SUGGESTED = 2**62


def replay(archive: SessionArchive) -> Estimator:
    """Refuses what no session could have come to hold. The sizes were checked on arrival."""
    suggested = whole("suggested", archive.suggested, 0, _MAX_SUGGESTED)
    seen: set[int | str] = set()

    def admit(path: str, row: Observation, id_field: str) -> Observation:
        try:
            row = checked(row.t, row.theta, row.shots, row.zeros, row.experiment_id, row.key)
            if row.experiment_id > suggested:
                raise InvalidInputError(id_field, f"is above suggested, {suggested}")
            if (identity := row.experiment_id or row.key) in seen:
                field = id_field if row.experiment_id else "key"
                raise InvalidInputError(field, f"{identity!r} occurs twice")
        except InvalidInputError as error:
            raise error.within(path) from None
        if identity:
            seen.add(identity)
        return row

    history = [
        admit(f"history[{index}]", row, "experiment_id")
        for index, row in enumerate(archive.history)
    ]
    outstanding = []
    for index, each in enumerate(archive.outstanding):
        path = f"outstanding[{index}]"
        whole(f"{path}.id", each.id, 1, _MAX_SUGGESTED)
        row = admit(path, Observation(each.t, each.theta, each.shots, 0, each.id), "id")
        outstanding.append(Experiment(row.experiment_id, row.t, row.theta, row.shots))
    outstanding.sort(key=lambda experiment: experiment.id)
    return Estimator.restore(archive.spec, history, outstanding=outstanding, suggested=suggested)
