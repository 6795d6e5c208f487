"""The prior covariance of runs: a variance times a sum of terms, with a nugget on the diagonal."""

import math
from collections.abc import Callable, Iterable
from functools import partial

from torch import Tensor

from gpy_mufi.kriging.pairs import KernelSpec, Pairs, Rows
from gpy_mufi.kriging.parameters import Layout, Parameter, Values
from gpy_mufi.kriging.rough_error import RoughError
from gpy_mufi.kriging.smooth_error import SmoothError
from gpy_mufi.kriging.solution import Solution
from gpy_mufi.kriging.term import Term

TermMaker = Callable[[KernelSpec], Term]

PAPER_TERMS: tuple[TermMaker, ...] = (Solution, RoughError)
ERROR_TERMS: tuple[TermMaker, ...] = (RoughError, SmoothError)  # of the recommended model


def recommended_terms(parts: int = 1, proportional: bool = False) -> list[TermMaker]:
    """With so many additive parts in the solution, whose error may be in proportion to them."""
    return [*(partial(Solution, part=i, parts=parts, proportional=proportional) for i in range(parts)), *ERROR_TERMS]


_OWN = {
    "variance": Parameter(1, 0.0, 10.0, (-70.0, 30.0)),
    "nugget": Parameter(1, -26.0, 6.0, (math.log(1e-13), 5.0)),  # any less is lost in the factorisation's rounding
}


class Covariance:
    """A sum of terms, and the layout of their parameters. Without a fidelity, the error terms are left out."""

    def __init__(self, spec: KernelSpec, terms: Iterable[TermMaker]) -> None:
        self.spec, self.d, self.m = spec, spec.d, spec.m
        self.terms = [term for make in terms if not (term := make(spec)).is_error or spec.m]
        parameters = {name: parameter for term in self.terms for name, parameter in term.parameters.items()}
        self.layout = Layout(_OWN | parameters, spec.d, spec.m)
        self.parts = [term for term in self.terms if isinstance(term, Solution)]
        self.shared = [name for name, parameter in parameters.items() if parameter.shared]

    @property
    def has_closed_form(self) -> bool:
        """Whether the exact solution is made of the kernels whose integrals are known."""
        return all(term.is_error or isinstance(term, Solution) for term in self.terms)

    def rows(self, z: Tensor) -> Rows:
        """A batch of `c x n x (d + m)` scaled rows, ready to be paired."""
        return Rows(self.spec, z)

    def __call__(self, values: Values, first: Rows, second: Rows) -> Tensor:
        """The `b x c x n1 x n2` covariance, over the variance and without the nugget."""
        pairs, exact = Pairs(first, second), first.exact
        value, *rest = (term.formula(values, pairs) for term in self.terms if not (exact and term.is_error))
        return sum(rest, value).expand(len(values["variance"]), -1, -1, -1)

    def diagonal(self, values: Values, z: Tensor) -> Tensor:
        """The same for each of `n` rows with itself, as `b x n`."""
        rows = self.rows(z[:, None])
        return self(values, rows, rows)[..., 0, 0]
