"""Maximum projection designs (Joseph, Gul and Ba, 2015): points that are spread out in every subset of columns."""

import numpy as np

_MAX_EXCHANGES, _MAX_WORK = 3000, 1_000_000  # exchanges tried, and exchanges times points, to bound the time
_PARTNERS = 16  # random points that are compared for each exchange


def _pair_terms(first: np.ndarray, second: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """`Π_k 1 / (|a_k − b_k| + offset_k)²` for all pairs of rows."""
    product = np.ones((len(first), len(second)))
    for a, b, column_offset in zip(first.T, second.T, offset, strict=True):
        product *= np.abs(a[:, None] - b) + column_offset
    return np.maximum(product, 1e-140) ** -2


def latin_hypercube(n: int, d: int, random: np.random.Generator) -> np.ndarray:
    """`n x d` points whose columns are shuffles of an even grid that reaches close to the faces."""
    grid = (np.arange(n) + 0.25) / (n - 0.5) if n > 1 else np.full(n, 0.5)
    return random.permuted(np.tile(grid[:, None], (1, d)), axis=0)


def spread_out(points: np.ndarray, columns: range, random: np.random.Generator) -> np.ndarray:
    """Lower the MaxPro criterion `Σ_{i<j} Π_k (x_ik − x_jk)⁻²` by exchanging values within the given columns.

    Each column keeps its set of values. One with repeated values has one over their number added to its
    distances, as Joseph, Gul and Ba (2020) do for a discrete factor.
    """
    points = points.copy()
    n, width = points.shape
    if n < 3 or width < 2 or not columns:
        return points
    distinct = np.array([len(np.unique(column)) for column in points.T])
    offset = np.where(distinct < n, 1 / distinct, 0.0)
    terms = _pair_terms(points, points, offset)
    np.fill_diagonal(terms, 0.0)
    for _ in range(min(_MAX_EXCHANGES, 8 * n * len(columns), _MAX_WORK // n)):
        contributions = terms.sum(1)
        i, k = random.choice(n, p=contributions / contributions.sum()), random.choice(columns)
        others = random.permutation(n)[:_PARTNERS]
        gaps = np.maximum(np.abs(points[[i, *others], k, None] - points[:, k]) + offset[k], 1e-12)
        ratio = (gaps[0] / gaps[1:]) ** 2
        ratio[:, i] = ratio[np.arange(len(others)), others] = 1.0  # the pair's own distance stays
        change = (terms[i] * (ratio - 1) + terms[others] * (1 / ratio - 1)).sum(1)
        if change.min() < 0:
            pair = [i, others[change.argmin()]]
            points[pair, k] = points[pair[::-1], k]
            terms[pair] = _pair_terms(points[pair], points, offset)
            terms[:, pair] = terms[pair].T
            terms[pair, pair] = 0.0
    return points


def farthest_first(points: np.ndarray, start: int) -> np.ndarray:
    """The points in farthest-first order, so that the first k are spread out for every k."""
    order, distance = [start], np.full(len(points), np.inf)
    while len(order) < len(points):
        distance = np.minimum(distance, ((points - points[order[-1]]) ** 2).sum(1))
        distance[order[-1]] = -1.0
        order.append(int(distance.argmax()))
    return points[order]
