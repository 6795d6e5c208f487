"""Peak values with a narrow feature that only fine meshes resolve, and only for some inputs."""

import math

import numpy as np
from scipy.linalg import solve_banded

from gpy_mufi.problems import Problem


def solve_wing(thickness: float, incidence: float, h: float) -> float:
    """The peak speed of potential flow round an ellipse, by source panels of equal length. `1 / h` lie on each side."""
    angle = np.linspace(0, 2 * math.pi, 2001)
    outline = np.cos(angle) + 1j * thickness * np.sin(angle)
    arc = np.append(0, np.abs(np.diff(outline)).cumsum())
    angle = np.interp(np.linspace(0, arc[-1], 2 * round(1 / h) + 1), arc, angle)
    corners = np.cos(angle) + 1j * thickness * np.sin(angle)
    start, end = corners[:-1], corners[1:]
    tangent, centre = (end - start) / np.abs(end - start), (start + end)[:, None] / 2
    logs = np.log((centre - start) / (centre - end))
    np.fill_diagonal(logs, 1j * math.pi)
    # Conjugate velocities in each panel's frame: the real part is along it, and the imaginary part outwards.
    induced, stream = tangent[:, None] / tangent * logs, tangent * np.exp(-1j * incidence)
    return float(np.abs(stream.real + induced.real @ np.linalg.solve(induced.imag, -stream.imag)).max())


def exact_wing(thickness: float, incidence: float) -> float:
    return (1 + thickness) * math.hypot(math.cos(incidence), math.sin(incidence) / thickness)


WING = Problem(
    inputs={"thickness": (0.12, 0.4), "incidence": (0.0, 0.25)},
    fidelities={"h": {"cells": (12, 96)}},
    solve=solve_wing,
    exact=exact_wing,
    cost_exponents=(2.0,),
)


def solve_hotspot(reach: float, flux: float, h: float) -> float:
    """The hottest cell of a fin, `-reach² T'' + T = sin²(πx / 2)`, with a heat `flux` into its cold end."""
    cells = round(1 / h)
    heat, coupling = np.sin(math.pi / 2 * (np.arange(cells) + 0.5) / cells) ** 2, (reach * cells) ** 2
    heat[0] += flux * cells
    bands = np.repeat([[-coupling], [1 + 2 * coupling], [-coupling]], cells, 1)
    bands[1, [0, -1]] -= coupling
    return float(solve_banded((1, 1), bands, heat).max())


def exact_hotspot(reach: float, flux: float) -> float:
    swing, layer = 0.5 / (1 + (math.pi * reach) ** 2), flux / reach / math.sinh(1 / reach)
    return max(0.5 - swing + layer * math.cosh(1 / reach), 0.5 + swing + layer)


HOTSPOT = Problem(
    inputs={"reach": (0.02, 0.1), "flux": (0.02, 0.05)},
    fidelities={"h": {"cells": (16, 256)}},
    solve=solve_hotspot,
    exact=exact_hotspot,
    cost_exponents=(1.0,),
)

_GAP = 1.0


def solve_bumper(speed: float, stiffness: float, dt: float) -> float:
    """The peak force on a sprung mass, which hits a stiff stop if it is fast enough. The method is backward Euler."""
    position, velocity, peak = 0.0, speed, 0.0
    while velocity > 0:
        coasting = position + dt * velocity
        moved = coasting / (1 + dt**2)
        if moved > _GAP:
            moved = (coasting + dt**2 * stiffness * _GAP) / (1 + dt**2 * (1 + stiffness))
        position, velocity = moved, (moved - position) / dt
        peak = max(peak, position + stiffness * max(position - _GAP, 0.0))
    return peak


def exact_bumper(speed: float, stiffness: float) -> float:
    return speed if speed <= _GAP else math.sqrt(_GAP**2 + (1 + stiffness) * (speed**2 - _GAP**2))


BUMPER = Problem(
    inputs={"speed": (0.7, 1.2), "stiffness": (10.0, 40.0)},
    fidelities={"dt": (0.01, 0.2)},
    solve=solve_bumper,
    exact=exact_bumper,
    cost_exponents=(1.0,),
)


def solve_suction(viscosity: float, slip: float, forcing: float, h: float) -> float:
    """The peak shear of `-viscosity u'' + u' = forcing sin πx`, by upwind differences. The wall moves by `slip`."""
    cells = round(1 / h)
    diffusion, wall = viscosity * cells**2, 2 * forcing / math.pi + slip
    load = forcing * np.sin(math.pi * np.arange(1, cells) / cells)
    load[-1] += diffusion * wall
    bands = np.repeat([[-diffusion], [2 * diffusion + cells], [-diffusion - cells]], cells - 1, 1)
    return float(np.abs(np.diff([0, *solve_banded((1, 1), bands, load), wall])).max() * cells)


def exact_suction(viscosity: float, slip: float, forcing: float) -> float:
    x, bulk = np.linspace(0, 1, 20001), forcing / (1 + (math.pi * viscosity) ** 2)
    jump = slip + 2 * (forcing - bulk) / math.pi
    layer = jump / viscosity * np.exp((x - 1) / viscosity) / -math.expm1(-1 / viscosity)
    return float(np.abs(bulk * (np.sin(math.pi * x) + math.pi * viscosity * np.cos(math.pi * x)) + layer).max())


SUCTION = Problem(
    inputs={"viscosity": (0.02, 0.1), "slip": (0.0, 0.08), "forcing": (0.8, 1.5)},
    fidelities={"h": {"cells": (12, 240)}},
    solve=solve_suction,
    exact=exact_suction,
    cost_exponents=(1.0,),
)
