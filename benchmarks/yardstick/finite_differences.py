"""Cases solved by finite differences."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import circulant, solve_banded
from scipy.sparse.linalg import eigsh, spsolve
from scipy.special import ndtr

from gpy_mufi.problems import Problem


def second_difference(nodes: int, spacing: float) -> sparse.dia_array:
    """Minus the second derivative, with zeros beyond both ends."""
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(nodes, nodes)) / spacing**2


def solve_buckling(aspect: float, lateral: float, h: float) -> float:
    """Buckling coefficient of a simply supported plate, pressed along its length and `lateral` times that across."""
    cells = round(1 / h)
    identity = sparse.eye_array(cells - 1)
    along = sparse.kron(second_difference(cells - 1, aspect / cells), identity, format="csc")
    across = sparse.kron(identity, second_difference(cells - 1, 1 / cells), format="csc")
    bending = (along + across) @ (along + across)
    start = np.arange(1.0, along.shape[0] + 1)  # lopsided, so that it holds both even and odd modes
    (load,), _ = eigsh(bending, k=1, M=along + lateral * across, sigma=0.0, v0=start)
    return float(load / np.pi**2)


def exact_buckling(aspect: float, lateral: float) -> float:
    squares = (np.arange(1, math.ceil(aspect) + 2) / aspect) ** 2
    return float(np.min((squares + 1) ** 2 / (squares + lateral)))


BUCKLING = Problem(
    inputs={"aspect": (1.0, 2.0), "lateral": (0.0, 0.1)},
    fidelities={"h": {"cells": (4, 14)}},
    solve=solve_buckling,
    exact=exact_buckling,
    cost_exponents=(2.0,),
)


def solve_torsion(aspect: float, h: float) -> float:
    """Twice the integral of Prandtl's stress function on an ellipse, which is set to zero at every node outside."""
    long, short = (h * np.arange(-math.ceil(axis / h), math.ceil(axis / h) + 1) for axis in (aspect, 1.0))
    inside = np.flatnonzero((long[:, None] / aspect) ** 2 + short**2 < 1)
    laplacian = sparse.kronsum(second_difference(len(short), h), second_difference(len(long), h), format="csr")
    stress_function = spsolve(laplacian[inside][:, inside], np.full(len(inside), 2.0))
    return float(2 * h**2 * stress_function.sum())


def exact_torsion(aspect: float) -> float:
    return math.pi * aspect**3 / (aspect**2 + 1)


TORSION = Problem(
    inputs={"aspect": (1.0, 2.0)},
    fidelities={"h": (0.07, 0.25)},
    solve=solve_torsion,
    exact=exact_torsion,
    cost_exponents=(2.0,),
)


def _pulse(position: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * (np.sin(np.pi * position) / (np.pi * width)) ** 2)


def solve_pulse(speed: float, width: float, h: float) -> float:
    """Concentration at time 1 at the point where a pulse was released into a loop of length 1."""
    cells = round(1 / h)
    stencil = np.zeros(cells)
    stencil[[-1, 0, 1, 2]] = 2, 3, -6, 1
    count = 2 * cells  # a Courant number of about a half
    change = -speed * cells / (6 * count) * circulant(stencil)
    u = _pulse(np.arange(cells) / cells, width)
    for _ in range(count):
        first = u + change @ u
        second = (3 * u + first + change @ first) / 4
        u = (u + 2 * (second + change @ second)) / 3
    return float(u[0])


def exact_pulse(speed: float, width: float) -> float:
    return float(_pulse(np.array(-speed), width))


PULSE = Problem(
    inputs={"speed": (0.9, 1.1), "width": (0.07, 0.12)},
    fidelities={"h": {"cells": (12, 44)}},
    solve=solve_pulse,
    exact=exact_pulse,
    cost_exponents=(2.0,),
)


def solve_option(strike: float, volatility: float, rate: float, maturity: float, h: float, dt: float) -> float:
    """Black-Scholes price of a put on a share worth 1. The log-price grid ignores where the payoff has its corner."""
    reach = math.ceil(2.0 / h)
    price = np.exp(h * np.arange(-reach, reach + 1))
    count = math.ceil(maturity / dt)
    step = maturity / count
    diffusion, drift = volatility**2 / (2 * h**2), (rate - volatility**2 / 2) / (2 * h)
    bands = step * np.outer([-diffusion - drift, 2 * diffusion + rate, drift - diffusion], np.ones(len(price) - 2))

    value = previous = np.maximum(strike - price[1:-1], 0.0)
    for n in range(1, count + 1):
        # BDF2 needs two earlier values, so the first step is backward Euler.
        weight, history = (1.0, value.copy()) if n == 1 else (1.5, 2 * value - previous / 2)
        history[0] -= bands[2, 0] * (strike * math.exp(-rate * n * step) - price[0])
        previous, value = value, solve_banded((1, 1), bands + np.array([[0.0], [weight], [0.0]]), history)
    return float(value[reach - 1])


def exact_option(strike: float, volatility: float, rate: float, maturity: float) -> float:
    spread, discounted = volatility * math.sqrt(maturity), strike * math.exp(-rate * maturity)
    moneyness = math.log(discounted) / spread
    return float(discounted * ndtr(moneyness + spread / 2) - ndtr(moneyness - spread / 2))


OPTION = Problem(
    inputs={"strike": (0.9, 1.1), "volatility": (0.2, 0.35), "rate": (0.0, 0.06), "maturity": (0.75, 1.25)},
    fidelities={"h": (0.08, 0.3), "dt": (0.125, 0.5)},
    solve=solve_option,
    exact=exact_option,
    cost_exponents=(1.0, 1.0),
)
