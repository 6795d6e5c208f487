"""The description of a test problem, and the built-in problems by name."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from inspect import signature
from typing import Any

from gpy_mufi.checks import require_choice

# Imported on demand, so that naming one problem never loads another's solver library.
_MODULES = {"poisson": "poisson", "sample-path": "sample_path", "wave": "wave", "blade": "blade"}


@dataclass(frozen=True)
class Problem:
    """A solver, the domain that it is studied on, and the exact answer that it converges to.

    Attributes:
        inputs: The `(low, high)` range of each input.
        fidelities: For each fidelity, `(low, high)`, `{"values": [...]}`, or `{"cells": (n_min, n_max)}`, which
            means `1 / N` for an integer `N` in that range.
        solve: The solver, called as `solve(**point)` with the inputs and fidelities by name. It can be pickled.
        exact: The limit of `solve` as every fidelity goes to 0, called as `exact(**inputs)`.
        cost_exponents: The exponents `p_j` of a run's cost, `prod(t_j ** -p_j)` for the fidelities `t_j`. None means
            that the cost is learned from run times.

    Example:
        >>> from gpy_mufi.problems import Problem
        >>> def forward_difference(x, h):
        ...     return ((x + h) ** 2 - x**2) / h
        >>> problem = Problem({"x": (0, 1)}, {"h": (0.1, 0.5)}, forward_difference, lambda x: 2 * x, (1.0,))
        >>> problem.solve(x=0.5, h=0.25) - problem.exact(x=0.5)
        0.25
    """

    inputs: dict[str, tuple[float, float]]
    fidelities: dict[str, Any]
    solve: Callable[..., float]
    exact: Callable[..., float]
    cost_exponents: tuple[float, ...] | None


def load_problem(name: str, **options: str | float) -> Problem:
    """Load a built-in test problem.

    Args:
        name: `poisson` (Poisson's equation on a square), `sample-path` (a draw from the model's prior), `wave` (the
            wave equation, with two fidelities) or `blade` (a turbine blade, which needs the `blade` extra).
        **options: For `poisson`, `response` (`average` or `maximum`) and `element` (`linear` or `quadratic`). For
            `sample-path`, `gamma`, `error_lengthscale`, `lengthscale` and `seed`. The others have none.

    Returns:
        The problem's domain, solver, exact answer and cost.

    Raises:
        ValueError: If the name, an option or an option's value is not valid.

    Example:
        >>> from gpy_mufi import load_problem
        >>> problem = load_problem("poisson", response="maximum")
        >>> problem.inputs
        {'x': (-1.0, 1.0)}
        >>> round(problem.exact(x=0.0), 6)
        1.0
        >>> abs(problem.solve(x=0.0, h=0.1) - 1.0) < 0.05
        True
    """
    require_choice("problem", name, _MODULES)
    build = import_module(f"gpy_mufi.problems.{_MODULES[name]}").build
    for option in options:
        require_choice(f"{name} option", option, signature(build).parameters)
    return build(**options)
