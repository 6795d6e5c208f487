"""Time steps for solvers that accept any step size."""

import numpy as np


def steps(duration: float, dt: float) -> np.ndarray:
    """Steps of `dt` that add up to `duration`, the last one cut short."""
    return np.diff(np.append(np.arange(0.0, duration, dt), duration))
