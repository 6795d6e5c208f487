"""The density in a shock tube at time 0.2, around Sod's (1978) case: by finite volumes, and exactly.

The gas is at rest at first. Input a sets the pressure on the left, and b the density on the right.
"""

import numpy as np
from scipy.optimize import brentq

from gpy_mufi import Field

_GAMMA, _TIME, _LOW_PRESSURE = 1.4, 0.2, 0.1


def _start(a: float, b: float) -> tuple[float, float]:
    return 0.8 + 0.4 * a, 0.1 + 0.05 * b


def _conserved(density: np.ndarray, velocity: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return np.array([density, density * velocity, pressure / (_GAMMA - 1) + density * velocity**2 / 2])


def _flux(primitive: np.ndarray) -> np.ndarray:
    _, velocity, pressure = primitive
    return velocity * _conserved(*primitive) + pressure * np.array([0 * velocity, 1 + 0 * velocity, velocity])


def _outflow(state: np.ndarray, limited: bool) -> np.ndarray:
    """Each cell's net flux: Harten, Lax and van Leer's, between states reconstructed with the minmod limiter."""
    density, velocity = state[0], state[1] / state[0]
    cells = np.array([density, velocity, (_GAMMA - 1) * (state[2] - density * velocity**2 / 2)])
    cells = np.pad(cells, ((0, 0), (2, 2)), "edge")
    behind, ahead = np.diff(cells)[:, :-1], np.diff(cells)[:, 1:]
    change = limited * np.median([behind, ahead, 0 * ahead], 0)
    sides = (cells[:, 1:-1] + change / 2)[:, :-1], (cells[:, 1:-1] - change / 2)[:, 1:]
    speeds = [side[1] + sign * np.sqrt(_GAMMA * side[2] / side[0]) for side in sides for sign in (-1, 1)]
    slow, fast = np.min(speeds, 0).clip(max=0), np.max(speeds, 0).clip(min=0)
    jump = _conserved(*sides[1]) - _conserved(*sides[0])
    return np.diff((fast * _flux(sides[0]) - slow * _flux(sides[1]) + slow * fast * jump) / (fast - slow))


def tube(a: float, b: float, cells: int, limited: bool = True) -> Field:
    """With Heun's steps, at a Courant number of about 0.5. Unless it is `limited`, the scheme is of first order."""
    pressure, density = _start(a, b)
    left = np.clip(cells / 2 - np.arange(cells), 0, 1)  # the share of each cell
    state = _conserved(density + (1 - density) * left, 0 * left, _LOW_PRESSURE + (pressure - _LOW_PRESSURE) * left)
    for _ in range(cells):
        trial = state - _TIME * _outflow(state, limited)
        state = (state + trial - _TIME * _outflow(trial, limited)) / 2
    return Field(state[0], (np.arange(cells) + 0.5) / cells)


def tube_exact(a: float, b: float, points: np.ndarray) -> np.ndarray:
    """A rarefaction, a contact and a shock. The pressure between them gives both sides the same velocity."""
    (pressure, density), ratio = _start(a, b), (_GAMMA - 1) / (_GAMMA + 1)
    sound = np.sqrt(_GAMMA * pressure)

    def expanded(middle: float) -> float:
        return 2 * sound / (_GAMMA - 1) * (1 - (middle / pressure) ** ((_GAMMA - 1) / (2 * _GAMMA)))

    def shocked(middle: float) -> float:
        return (middle - _LOW_PRESSURE) * np.sqrt((1 - ratio) / density / (middle + ratio * _LOW_PRESSURE))

    middle = brentq(lambda p: expanded(p) - shocked(p), _LOW_PRESSURE, pressure)
    velocity, speed = expanded(middle), (points[:, 0] - 0.5) / _TIME
    behind = density * (middle + ratio * _LOW_PRESSURE) / (ratio * middle + _LOW_PRESSURE)
    fan = np.clip(1 - ratio - ratio * speed / sound, 1 - (_GAMMA - 1) / 2 * velocity / sound, 1) ** (2 / (_GAMMA - 1))
    return np.select([speed < velocity, speed < velocity * behind / (behind - density)], [fan, behind], density)
