"""Quasi-random points in the unit cube."""

import math

import numpy as np
from numpy.typing import ArrayLike


def sobol(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """The first `count x dimension` points of a scrambled Sobol sequence. No global generator is used."""
    from scipy.stats import qmc  # slow to import, and `gpy-mufi tell` never samples

    if not dimension:
        return np.zeros((count, 0))
    engine = qmc.Sobol(dimension, seed=int(seed) % 2**64)
    return engine.random_base2(math.ceil(math.log2(max(count, 1))))[:count]


def stretch_to_faces(points: np.ndarray, below: ArrayLike, above: ArrayLike | None = None) -> np.ndarray:
    """Stretch points of the unit cube past its faces and clip them, so that some lie exactly on the faces.

    The best runs often lie on a bound, which a uniform sample never reaches.

    Args:
        points: `n x k` points in the unit cube.
        below: How far the cube is stretched past 0.
        above: How far it is stretched past 1, by default the same.
    """
    above = below if above is None else above
    return np.clip(points * (1 + np.add(below, above)) - below, 0, 1)
