"""Cases that do not change in time, on the unit interval."""

import math

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import airy

from benchmarks.yardstick.finite_differences import second_difference
from gpy_mufi.problems import Problem

_SHEAR_SPEED = 0.62  # in steel, relative to that of axial waves


def solve_cable(skew: float, h: float) -> float:
    """The largest nodal sag of a taut cable whose load grows exponentially along it, to 1 at the far end."""
    cells = round(1 / h)
    stiffness = second_difference(cells - 1, 1.0).toarray()
    return float(np.linalg.solve(cells**2 * stiffness, np.exp(skew * (np.arange(1, cells) / cells - 1))).max())


def exact_cable(skew: float) -> float:
    growth = math.expm1(skew) / skew
    return (growth * math.log(growth) - growth + 1) * math.exp(-skew) / skew**2


CABLE = Problem(
    inputs={"skew": (1.0, 5.0)},
    fidelities={"h": {"cells": (4, 40)}},
    solve=solve_cable,
    exact=exact_cable,
    cost_exponents=(1.0,),
)


def solve_shaft(tip_mass: float, tip_inertia: float, h: float) -> float:
    """The lowest angular frequency, axial or torsional, of a clamped shaft with a disc at its tip."""
    cells = round(1 / h)
    own, tip = np.diag([2.0] * (cells - 1) + [1.0]), np.diag([0.0] * (cells - 1) + [1.0])
    neighbours = np.eye(cells, k=1) + np.eye(cells, k=-1)
    axial, torsional = (
        math.sqrt(eigh(cells * (own - neighbours), (2 * own + neighbours) / (6 * cells) + load * tip)[0][0])
        for load in (tip_mass, tip_inertia)
    )
    return min(axial, _SHEAR_SPEED * torsional)


def exact_shaft(tip_mass: float, tip_inertia: float) -> float:
    def wavenumber(load: float) -> float:
        return float(brentq(lambda k: load * k * math.sin(k) - math.cos(k), 0, 2))

    return min(wavenumber(tip_mass), _SHEAR_SPEED * wavenumber(tip_inertia))


SHAFT = Problem(
    inputs={"tip_mass": (0.5, 1.5), "tip_inertia": (0.0, 0.2)},
    fidelities={"h": {"cells": (1, 12)}},
    solve=solve_shaft,
    exact=exact_shaft,
    cost_exponents=(1.0,),
)


def solve_taper(wavenumber: float, grade: float, h: float) -> float:
    """`u(1)` for the wave `u'' + wavenumber² (1 + grade z) u = 0`, from `u(0) = 0` and `u'(0) = wavenumber`."""
    cells = round(1 / h)
    phase = wavenumber / cells
    weight = 1 + phase**2 / 12 * (1 + grade * np.linspace(0, 1, cells + 1))
    before, u = 0.0, phase - phase**3 / 6 * (1 + grade / (2 * cells)) + phase**5 / 120
    for i in range(1, cells):
        before, u = u, ((12 - 10 * weight[i]) * u - weight[i - 1] * before) / weight[i + 1]
    return float(u)


def exact_taper(wavenumber: float, grade: float) -> float:
    rate = (wavenumber**2 * grade) ** (1 / 3)
    first, _, second, _ = airy(-rate * (1 / grade + np.array([0.0, 1.0])))
    return float(math.pi * wavenumber / rate * (second[0] * first[1] - first[0] * second[1]))


TAPER = Problem(
    inputs={"wavenumber": (8.0, 11.0), "grade": (0.2, 0.6)},
    fidelities={"h": {"cells": (7, 60)}},
    solve=solve_taper,
    exact=exact_taper,
    cost_exponents=(1.0,),
)


def solve_exchanger(
    hot_flow: float, cold_flow: float, area: float, transfer: float, hot_inlet: float, cold_inlet: float, h: float
) -> float:
    """The hot stream's outlet temperature in counterflow. Flows are heat capacity rates."""
    cells = round(1 / h)
    exchange = np.kron([[1, -1], [-1, 1]], area * transfer / cells * np.eye(cells))
    upwind = np.eye(cells) - np.eye(cells, k=-1)
    transport = np.kron(np.diag([hot_flow, 0]), upwind) + np.kron(np.diag([0, cold_flow]), upwind.T)
    inflow = np.zeros(2 * cells)
    inflow[[0, -1]] = hot_flow * hot_inlet, cold_flow * cold_inlet
    return float(np.linalg.solve(exchange + transport, inflow)[cells - 1])


def exact_exchanger(
    hot_flow: float, cold_flow: float, area: float, transfer: float, hot_inlet: float, cold_inlet: float
) -> float:
    decay = math.exp(-area * transfer * (1 / hot_flow - 1 / cold_flow))
    return hot_inlet - (hot_inlet - cold_inlet) * (1 - decay) / (1 - hot_flow / cold_flow * decay)


EXCHANGER = Problem(
    inputs={
        "hot_flow": (0.8, 1.2),
        "cold_flow": (1.5, 2.5),
        "area": (2.0, 3.0),
        "transfer": (0.8, 1.2),
        "hot_inlet": (70.0, 90.0),
        "cold_inlet": (10.0, 20.0),
    },
    fidelities={"h": {"cells": (4, 40)}},
    solve=solve_exchanger,
    exact=exact_exchanger,
    cost_exponents=(1.0,),
)
