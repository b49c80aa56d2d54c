"""Credible regions: an estimator at each leaf, and unions up the tree.

This is the paper's "Structured Region Estimation".
"""

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.smc.population import Population
from sfilter.inference.summary.images import MOST_IMAGES
from sfilter.kernels.sampling import Indices
from sfilter.models.prior import Prior
from sfilter.models.symmetry import transformed
from sfilter_api.errors import InvalidInputError
from sfilter_api.regions import Fold, RegionMethod, RegionPiece
from sfilter_api.values import Floats

MAX_HULL_DIMENSION = 6

# The lightest leaves are left out, up to this share of the mass that a region may miss.
_NEGLIGIBLE_SHARE = 0.1
# A hull's facets multiply with its points, the more so in many dimensions.
_HULL_POINTS = {1: 2000, 2: 2000, 3: 2000, 4: 500, 5: 100, 6: 50}
_MVEE_POINTS = 1000
_MOST_PROJECTIONS = 720


def region_pieces(
    particles: Population, level: float, method: RegionMethod, axes: Indices, prior: Prior
) -> tuple[tuple[RegionPiece, ...], tuple[Fold, ...]]:
    """A piece for each image of each leaf that matters, over the parameters numbered in `axes`.

    Where the images are too many to list, folds lead to the first of them.
    """
    if method == "hull" and len(axes) > MAX_HULL_DIMENSION:
        raise InvalidInputError(
            "method", f"a hull takes at most {MAX_HULL_DIMENSION} parameters; name fewer"
        )
    symmetry, is_whole = prior.symmetry, len(axes) == len(prior.names)
    images = symmetry.images(MOST_IMAGES if is_whole else _MOST_PROJECTIONS + 1, axes.tolist())
    if len(images) > _MOST_PROJECTIONS:
        raise InvalidInputError(
            "parameters", f"have over {_MOST_PROJECTIONS} equivalent images; name fewer, or all"
        )
    bounds = prior.bounds
    pieces: list[RegionPiece] = []
    # Images that show the same combinations of parameters share their shapes.
    built: dict[bytes, tuple[Floats, list[RegionPiece]]] = {}
    for image in images:
        span = (np.round(np.linalg.pinv(image[:, :-1]) @ image[:, :-1], 9) + 0.0).tobytes()
        if span in built:
            first, shapes = built[span]
            linear = np.round(image[:, :-1] @ np.linalg.pinv(first[:, :-1]), 9)
            shift = image[:, -1] - linear @ first[:, -1]
            pieces += [_carried(piece, linear, shift) for piece in shapes]
        else:
            seen = particles._replace(positions=transformed(image, particles.positions))
            built[span] = image, _pieces(seen, level, method, prior.periods[axes], bounds[:, axes])
            pieces += built[span][1]
    if not is_whole or len(images) == symmetry.order:
        return tuple(pieces), ()
    columns = np.append(axes, len(axes))
    folds = map(Fold, symmetry.walls[:, columns], symmetry.maps[:, axes][:, :, columns])
    return tuple(pieces), tuple(folds)


def _carried(piece: RegionPiece, linear: Floats, shift: Floats) -> RegionPiece:
    """The piece under an affine map, with its axes turned to be triangular again."""
    turn, upper = np.linalg.qr((linear @ piece.axes).T)
    facets = np.column_stack([piece.facets[:, :-1] @ turn, piece.facets[:, -1]])
    return RegionPiece(linear @ piece.center + shift, upper.T, piece.vertices @ turn, facets)


def _pieces(
    particles: Population, level: float, method: RegionMethod, periods: Floats, bounds: Floats
) -> list[RegionPiece]:
    leaves = particles.describe(periods)
    shapes = clusters.shapes(leaves)
    lightest_first = np.argsort(leaves.weights)
    negligible = np.cumsum(leaves.weights[lightest_first]) <= _NEGLIGIBLE_SHARE * (1 - level)
    kept = lightest_first[~negligible][::-1]
    leaf_level = level / leaves.weights[kept].sum()

    pieces = []
    for leaf in kept:
        positions, weights, *_ = particles.cluster(leaf)
        mean, shape = leaves.means[leaf], shapes[leaf]
        centred = clusters.offsets(positions.compress(weights > 0, axis=1), mean, periods)
        weights = weights[weights > 0]
        has_shape = leaves.sizes[leaf] >= 4 * clusters.enough_points(len(periods))
        estimator = method if has_shape else "ellipsoid"
        if estimator != "ellipsoid":
            centred, mean, shape = _mirrored_at_bounds(centred, weights, mean, shape, bounds)
        unit = _ESTIMATORS[estimator](clusters.whiten(centred, shape).T, weights, leaf_level)
        center = mean + shape @ unit.center
        pieces.append(RegionPiece(center, shape @ unit.axes, unit.vertices, unit.facets))
    return pieces


def _mirrored_at_bounds(
    centred: Floats, weights: Floats, mean: Floats, shape: Floats, bounds: Floats
) -> tuple[Floats, Floats, Floats]:
    """Reflect half the points in each bound that they peak on, and centre them anew.

    A shape drawn tightly around points stops short of a bound, where the posterior is highest.
    """
    gaps = np.abs(bounds - mean) / np.linalg.norm(shape, axis=1)
    # Half a Gaussian has its mean 1.3 standard deviations from the cut, and a flat stretch 1.7.
    near, far = np.sort(gaps, axis=0)
    pressed = np.flatnonzero((near < 1.55) | ((near < 2.0) & (far > 2.2)))
    if not len(pressed):
        return centred, mean, shape
    halves = np.random.default_rng(0).random((len(pressed), len(weights))) < 0.5
    for axis, half in zip(pressed, halves, strict=True):
        bound = bounds[gaps[:, axis].argmin(), axis] - mean[axis]
        centred[axis, half] = 2 * bound - centred[axis, half]
    shift, shape = clusters.whole_moments(centred, weights, np.zeros(len(mean)))
    clusters.cholesky(shape, mean)
    return centred - shift[:, None], mean + shift, shape


# The estimators below take points (n, d) of zero mean and unit covariance.


def _quantile(values: Floats, weights: Floats, level: float) -> float:
    """The least value with `level` of the weight at or below it. numpy 1 has no such quantile."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below / below[-1], min(level, 1.0))]])


def _ellipsoid(center: Floats, axes: Floats) -> RegionPiece:
    return RegionPiece(center, axes, np.empty((0, len(center))), np.empty((0, len(center) + 1)))


def _covariance_ellipsoid(points: Floats, weights: Floats, level: float) -> RegionPiece:
    """A Gaussian's radius, or more where the tails are heavy enough to need it."""
    from scipy.special import chdtri

    dimension = points.shape[1]
    gaussian = np.sqrt(chdtri(dimension, 1 - level))
    size = max(gaussian, _quantile(np.linalg.norm(points, axis=1), weights, level))
    return _ellipsoid(np.zeros(dimension), size * np.eye(dimension))


def _core(points: Floats, weights: Floats, level: float, most: int) -> Floats:
    """The innermost points that hold `level`, thinned, and never flat in any direction."""
    distances = np.linalg.norm(points, axis=1)
    inner = points[distances <= _quantile(distances, weights, level)]
    unit = np.eye(points.shape[1])
    return np.vstack([inner[:: -(-len(inner) // most)], unit / 2, -unit / 2])


def _convex_hull(points: Floats, weights: Floats, level: float) -> RegionPiece:
    """The hull of half the points, scaled to hold `level` of the other half.

    A hull is tight around its own points, so unscaled it would hold too little.
    """
    from scipy.spatial import ConvexHull

    dimension = points.shape[1]
    core = _core(points[::2], weights[::2], level, _HULL_POINTS[dimension])
    if dimension == 1:
        vertices = np.array([core.min(axis=0), core.max(axis=0)])
        facets = np.array([[-1.0, core.min()], [1.0, -core.max()]])
    else:
        hull = ConvexHull(core, qhull_options="QJ")
        vertices, facets = core[hull.vertices], hull.equations
    stride = 2 * -(-len(points) // 4000)
    reach = (points[1::stride] @ (facets[:, :-1] / -facets[:, -1:]).T).max(axis=1)
    size = _quantile(reach, weights[1::stride], level) or 1.0
    return RegionPiece(np.zeros(dimension), size * np.eye(dimension), vertices, facets)


def _enclosing_ellipsoid(points: Floats, weights: Floats, level: float) -> RegionPiece:
    """The least ellipsoid around the innermost points (Khachiyan), scaled to hold `level`."""
    core = _core(points, weights, level, _MVEE_POINTS)
    lifted = np.column_stack([core, np.ones(len(core))])
    rank, shares = lifted.shape[1], np.full(len(core), 1 / len(core))
    for _ in range(1000):
        leverage = ((lifted @ np.linalg.inv((lifted.T * shares) @ lifted)) * lifted).sum(axis=1)
        worst = leverage.argmax()
        if leverage[worst] < 1.01 * rank:
            break
        step = (leverage[worst] - rank) / (rank * (leverage[worst] - 1))
        shares *= 1 - step
        shares[worst] += step
    center = shares @ core
    axes = np.linalg.cholesky(((core - center).T * shares) @ (core - center))
    reach = np.linalg.norm(np.linalg.solve(axes, (points - center).T), axis=0)
    return _ellipsoid(center, axes * (_quantile(reach, weights, level) or 1.0))


_ESTIMATORS = {
    "ellipsoid": _covariance_ellipsoid,
    "hull": _convex_hull,
    "mvee": _enclosing_ellipsoid,
}
