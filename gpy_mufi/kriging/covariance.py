"""The prior covariance of runs: a variance times a sum of terms, with a nugget on the diagonal."""

import math
from collections.abc import Callable, Iterable
from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from gpy_mufi.kriging.pairs import KernelSpec, Pairs, Rows
from gpy_mufi.kriging.parameters import Layout, Parameter, Values
from gpy_mufi.kriging.term import RoughError, SmoothError, Solution, Term

TermMaker = Callable[[KernelSpec], Term]

PAPER_TERMS: tuple[TermMaker, ...] = (Solution, RoughError)
ERROR_TERMS: tuple[TermMaker, ...] = (RoughError, SmoothError)  # of the recommended model

_VARIANCE = Parameter(1, 0.0, 10.0, (-70.0, 30.0))
_NUGGET = Parameter(1, -26.0, 6.0, (math.log(1e-13), 5.0))  # a smaller one is lost in the factorisation's rounding


def recommended_terms(parts: int = 1, proportional: bool = False) -> list[TermMaker]:
    """The recommended model's terms: the solution's additive `parts`, then the errors. See `Solution`."""
    solution = [partial(Solution, part=i, parts=parts, proportional=proportional) for i in range(parts)]
    return [*solution, *ERROR_TERMS]


class Covariance:
    """A sum of terms. Without a fidelity, the error terms are left out.

    Attributes:
        layout: Where each parameter lies in `theta`: the variance, the nugget, then each term's parameters in turn.
            Saved models and journals store `theta` in this order.
        parts: The terms that make up the exact solution.
        shared: The names of the parameters that have one value in all hyperparameter samples.
    """

    def __init__(self, spec: KernelSpec, terms: Iterable[TermMaker]) -> None:
        self.spec, self.d, self.m = spec, spec.d, spec.m
        all_terms = [make_term(spec) for make_term in terms]
        self.terms = [term for term in all_terms if spec.m or not term.is_error]
        parameters = {name: parameter for term in self.terms for name, parameter in term.parameters.items()}
        self.layout = Layout({"variance": _VARIANCE, "nugget": _NUGGET, **parameters}, spec.d, spec.m)
        self.parts = [term for term in self.terms if isinstance(term, Solution)]
        self.shared = [name for name, parameter in parameters.items() if parameter.shared]

    @property
    def has_closed_form(self) -> bool:
        """Whether the exact solution consists only of kernels whose integrals are known."""
        return all(term.is_error or isinstance(term, Solution) for term in self.terms)

    def padded(self, theta: Tensor) -> Tensor:
        """Vectors of the recommended model in this layout. Up to release 0.2.0 they ended before `exponential`."""
        if "exponential" not in self.layout or theta.shape[-1] != self.layout["exponential"].start:
            return theta
        return pad(theta, (0, self.layout.size - theta.shape[-1]))

    def rows(self, z: Tensor) -> Rows:
        """A batch of `c x n x (d + m)` scaled rows, ready to be paired."""
        return Rows(self.spec, z)

    def __call__(self, values: Values, first: Rows, second: Rows) -> Tensor:
        """The `b x c x n1 x n2` covariance, divided by the variance and without the nugget."""
        pairs = Pairs(first, second)
        exact = first.exact
        value, *rest = (term.formula(values, pairs) for term in self.terms if not (exact and term.is_error))
        return sum(rest, value).expand(len(values["variance"]), -1, -1, -1)

    def diagonal(self, values: Values, z: Tensor) -> Tensor:
        """The `b x n` covariances of `n` rows with themselves, divided by the variance and without the nugget."""
        rows = self.rows(z[:, None])
        return self(values, rows, rows)[..., 0, 0]
