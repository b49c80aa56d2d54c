"""The largest filter that a server takes on. In its own process an `Estimator` may be larger."""

from bisect import bisect_left

from sfilter.estimator.assembly import assemble
from sfilter.inference.filter import MAX_PARTICLES_HELD
from sfilter.inference.smc.metropolis import MOST_GROWTH
from sfilter.inference.smc.sampler import Move
from sfilter.inference.structure.liu_west import LiuWest
from sfilter.spec import Spec
from sfilter_api.errors import InvalidInputError

# A move works on one starting leaf, with some 20 copies of its particles, and can be stopped only
# between its passes over them.
MAX_LEAF_BYTES = 40 * 10**6
# Twice this takes PostgreSQL about the 15 s that a statement may last, and most of a drain.
MAX_SNAPSHOT_BYTES = 200 * 10**6


def check_size(spec: Spec) -> None:
    """Refuse, before any particle is drawn, a filter that could not be held, saved and stopped."""
    structured = assemble(spec).filter
    dimensions = [len(model.prior.names) for model in structured.models]
    leaves, particle_bytes = len(dimensions), 8 * (max(dimensions) + 2)

    def fits(particles: int) -> bool:
        held = _most_held(structured.move, particles * leaves, structured.max_leaves)
        return (
            particles * particle_bytes <= MAX_LEAF_BYTES
            and held * particle_bytes <= MAX_SNAPSHOT_BYTES
        )

    if fits(structured.particles):
        return
    most = bisect_left(range(1, structured.particles), True, key=lambda count: not fits(count))
    shape = f"{max(dimensions)} parameters" + f" in each of {leaves} starting leaves" * (leaves > 1)
    otherwise = "or work without a server, with sfilter.Estimator or 'sfilter fit'"
    if most < 2:
        raise InvalidInputError(
            "filter.min_particles",
            f"in up to {structured.max_leaves} leaves, with {shape}, is more than a server can"
            f" hold and save; lower it or max_leaves, {otherwise}",
        )
    raise InvalidInputError(
        "filter.particles",
        f"{structured.particles:,} particles of {shape} are more than a server can hold, save and"
        f" stop in time; set it to {most:,} or fewer, {otherwise}",
    )


def _most_held(move: Move, starting: int, max_leaves: int) -> int:
    if not isinstance(move, LiuWest):
        return MOST_GROWTH * starting
    if move.clusters == (1,):
        return starting
    # A split keeps a copy of the leaf for each count of clusters, and fills up the small ones.
    counts = len(move.clusters)
    copies: int = min(counts ** (move.max_depth - 1), max_leaves)
    split = min(copies * starting, max(starting, counts * MAX_PARTICLES_HELD // 2))
    return split + move.min_particles * max_leaves
