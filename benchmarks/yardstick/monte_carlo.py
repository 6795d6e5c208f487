"""A Monte Carlo computation, whose error is independent noise with a variance in proportion to `h`."""

import math

import numpy as np

from gpy_mufi.problems import Problem


def solve_shield(albedo: float, depth: float, h: float) -> float:
    """The share of `1 / h` particles that cross a shield, in which they scatter forwards or backwards."""
    count, crossed = round(1 / h), 0
    random = np.random.default_rng(np.array([albedo, depth, h]).view(np.uint64))  # a run can be repeated
    position, direction = np.zeros(count), np.ones(count)
    while len(position):
        position = position + direction * random.exponential(size=len(position))
        crossed += int((position > depth).sum())
        position = position[(position > 0) & (position <= depth) & (random.random(len(position)) < albedo)]
        direction = random.choice([-1.0, 1.0], len(position))
    return crossed / count


def exact_shield(albedo: float, depth: float) -> float:
    rate = math.sqrt(1 - albedo)
    return 1 / (math.cosh(rate * depth) + (1 - albedo / 2) / rate * math.sinh(rate * depth))


SHIELD = Problem(
    inputs={"albedo": (0.3, 0.95), "depth": (0.5, 3.0)},
    fidelities={"h": (1e-4, 4e-3)},
    solve=solve_shield,
    exact=exact_shield,
    cost_exponents=(1.0,),
)
