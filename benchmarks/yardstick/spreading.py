"""Cases of diffusion along a line, with a mesh size and a time step."""

import math

import numpy as np
from scipy.linalg import solve_banded, solve_circulant

from benchmarks.yardstick.stepping import steps
from gpy_mufi.problems import Problem

_WAVES, _AMPLITUDES = 2 * np.pi * np.arange(3), np.array([3, 4, 1]) / 8  # of cos⁴(π z)
_STAGE = 1 - math.sqrt(0.5)  # of the two-stage diagonally implicit method that is L-stable


def solve_dye(velocity: float, diffusivity: float, decay: float, h: float, dt: float) -> float:
    """Concentration at time 1 where a fading dye was released into a ring."""
    cells = round(1 / h)
    loss = np.zeros(cells)
    loss[[-1, 0, 1]] = diffusivity * cells**2 * np.array([-1, 2, -1]) + velocity * cells * np.array([0.5, 0, -0.5])
    loss[0] += decay
    u = np.cos(np.outer(np.arange(cells) / cells, _WAVES)) @ _AMPLITUDES
    for step in steps(1.0, dt):
        u = solve_circulant(step * loss + (np.arange(cells) == 0), u)
    return float(u[0])


def exact_dye(velocity: float, diffusivity: float, decay: float) -> float:
    return float(_AMPLITUDES @ (np.exp(-decay - diffusivity * _WAVES**2) * np.cos(velocity * _WAVES)))


DYE = Problem(
    inputs={"velocity": (0.1, 0.3), "diffusivity": (0.005, 0.02), "decay": (0.0, 0.5)},
    fidelities={"h": {"cells": (8, 32)}, "dt": (0.025, 0.1)},
    solve=solve_dye,
    exact=exact_dye,
    cost_exponents=(1.0, 1.0),
)


def solve_weld(position: float, diffusivity: float, cooling: float, duration: float, h: float, dt: float) -> float:
    """The mean temperature of a bar with cold ends, from a tent whose peak at `position` falls between nodes."""
    cells, count = round(1 / h), math.ceil(duration / dt)
    z = np.arange(1, cells) / cells
    u = np.minimum(z / position, (1 - z) / (1 - position))
    bands = np.outer(diffusivity * cells**2 * np.array([-1, 2, -1]) + [0, cooling, 0], np.ones(cells - 1))
    bands = _STAGE * duration / count * bands + np.array([[0.0], [1.0], [0.0]])
    for _ in range(count):
        stage = solve_banded((1, 1), bands, u)
        u = solve_banded((1, 1), bands, u + (1 / _STAGE - 1) * (stage - u))
    return float(u.sum() / cells)


def exact_weld(position: float, diffusivity: float, cooling: float, duration: float) -> float:
    k = np.pi * np.arange(1, 40, 2)
    means = 4 * np.sin(k * position) / (k**3 * position * (1 - position))
    return float(means @ np.exp(-(diffusivity * k**2 + cooling) * duration))


WELD = Problem(
    inputs={"position": (0.2, 0.5), "diffusivity": (0.03, 0.08), "cooling": (0.2, 0.8), "duration": (0.75, 1.25)},
    fidelities={"h": {"cells": (4, 16)}, "dt": (0.125, 0.5)},
    solve=solve_weld,
    exact=exact_weld,
    cost_exponents=(1.0, 1.0),
)
