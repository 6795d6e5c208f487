"""What a problem is, and the checks that solvers apply to their arguments."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any


@dataclass(frozen=True)
class Problem:
    """A solver, the box it is studied on, and the answer it converges to.

    Attributes:
        inputs: The `(low, high)` range of each input.
        fidelities: For each fidelity `(low, high)`, `{"values": [...]}`, or `{"cells": (n_min, n_max)}`, which
            means `1/N` for whole `N`.
        solve: `solve(**point)`, with inputs and fidelities by name. It can be pickled.
        exact: `exact(**inputs)`, the limit of `solve` as every fidelity goes to 0.
        cost_exponents: A run costs `prod(t_j ** -exponent_j)`. `None` means that cost is learned from timings.
    """

    inputs: dict[str, tuple[float, float]]
    fidelities: dict[str, Any]
    solve: Callable[..., float]
    exact: Callable[..., float]
    cost_exponents: tuple[float, ...] | None


def require_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Raise a `ValueError` that names the nearest choice, unless `value` is one."""
    if isinstance(value, str) and value in choices:
        return
    if not choices:
        raise ValueError(f"Unknown {what} {value!r}: there are none.")
    (nearest,) = get_close_matches(str(value), choices, n=1, cutoff=0.0)
    raise ValueError(f"Unknown {what} {value!r}. Did you mean {nearest!r}? Choose from: {', '.join(choices)}.")


def require_positive(**values: float) -> None:
    """Raise a `ValueError` that names the first value which is not a positive, finite number."""
    for name, value in values.items():
        if not (isinstance(value, Real) and 0.0 < value < math.inf):
            raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
