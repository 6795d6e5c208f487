"""Maximum projection designs (Joseph, Gul and Ba, 2015): points that are spread out in every subset of columns."""

import numpy as np

_EXCHANGES = 3000
_PARTNERS = 16


def _closeness(first: np.ndarray, second: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """`Π_k 1 / (|a_k − b_k| + slack_k)²` between all pairs of rows."""
    product = np.ones((len(first), len(second)))
    for a, b, floor in zip(first.T, second.T, slack, strict=True):
        product *= np.abs(a[:, None] - b) + floor
    return np.maximum(product, 1e-140) ** -2


def latin_hypercube(n: int, d: int, random: np.random.Generator) -> np.ndarray:
    """`n x d` points whose columns are shuffles of an even grid that reaches close to the faces."""
    grid = (np.arange(n) + 0.25) / (n - 0.5) if n > 1 else np.full(n, 0.5)
    return random.permuted(np.tile(grid[:, None], (1, d)), axis=0)


def spread_out(points: np.ndarray, columns: range, random: np.random.Generator) -> np.ndarray:
    """Lower the MaxPro criterion `Σ_{i<j} Π_k (x_ik − x_jk)⁻²` by exchanging values within the given columns.

    Each column keeps its set of values. One with repeated values gets a slack of one over their number, as Joseph, Gul
    and Ba (2020) give a discrete factor.
    """
    points, (n, width) = points.copy(), points.shape
    if n < 3 or width < 2 or not columns:
        return points
    distinct = np.array([len(np.unique(column)) for column in points.T])
    slack = np.where(distinct < n, 1 / distinct, 0.0)
    close = _closeness(points, points, slack)
    np.fill_diagonal(close, 0.0)
    for _ in range(min(_EXCHANGES, 8 * n * len(columns), 1_000_000 // n)):
        crowding = close.sum(1)
        i, k = random.choice(n, p=crowding / crowding.sum()), random.choice(columns)
        others = random.permutation(n)[:_PARTNERS]
        gaps = np.maximum(np.abs(points[[i, *others], k, None] - points[:, k]) + slack[k], 1e-12)
        ratio = (gaps[0] / gaps[1:]) ** 2
        ratio[:, i] = ratio[np.arange(len(others)), others] = 1.0  # the pair's own distance stays
        change = (close[i] * (ratio - 1) + close[others] * (1 / ratio - 1)).sum(1)
        if change.min() < 0:
            pair = [i, others[change.argmin()]]
            points[pair, k] = points[pair[::-1], k]
            close[pair] = _closeness(points[pair], points, slack)
            close[:, pair] = close[pair].T
            close[pair, pair] = 0.0
    return points


def maxpro(n: int, d: int, random: np.random.Generator) -> np.ndarray:
    """A MaxPro Latin hypercube of `n x d` points in the unit cube."""
    return spread_out(latin_hypercube(n, d, random), range(d), random)


def farthest_first(points: np.ndarray, start: int) -> np.ndarray:
    """The points in an order whose every beginning is spread out."""
    order, distance = [start], np.full(len(points), np.inf)
    while len(order) < len(points):
        distance = np.minimum(distance, ((points - points[order[-1]]) ** 2).sum(1))
        distance[order[-1]] = -1.0
        order.append(int(distance.argmax()))
    return points[order]
