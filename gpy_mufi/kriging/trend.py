"""The trend, which is the regression part of universal kriging."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass
from functools import cache
from numbers import Integral

import torch
from torch import Tensor

from gpy_mufi.kernels.fidelity import safe_log
from gpy_mufi.kernels.integrals import legendre


@cache
def _powers(d: int, degree: int) -> tuple[tuple[int, ...], ...]:
    monomials = (itertools.combinations_with_replacement(range(d), total) for total in range(degree + 1))
    return tuple(tuple(monomial.count(k) for k in range(d)) for monomial in itertools.chain(*monomials))


def powers(d: int, degree: int) -> Tensor:
    """Each input's degree in every polynomial of total degree ≤ `degree`, as `p x d`."""
    rows = _powers(d, degree)
    return torch.tensor(rows, dtype=torch.long).view(len(rows), d)


def multiply_out(values: Tensor, indices: Tensor) -> Tensor:
    """The `... x p` products over the inputs of `... x d x k` values, chosen by `p x d` indices along the last axis."""
    product = values.new_ones(*values.shape[:-2], len(indices))
    for column, choice in zip(values.unbind(-2), indices.to(values.device).T, strict=True):
        product = product * column.gather(-1, choice.expand(product.shape))
    return product


@dataclass(frozen=True)
class Trend:
    """The prior mean of a `MuFiGP`: a linear model whose coefficients are integrated out under a flat prior.

        mean(x, t) = Σ_k β_k P_k(x) + Σ_j t_j^order_j Σ_k β_jk P_k(x)

    The `P_k` are products of Legendre polynomials of the inputs. This is the regression term of Boutelet and Sung
    (arXiv:2503.23158), except that the error's part is proportional to `t^order`, where they have `t^(2·order)`.

    Args:
        degree: The largest total degree of the polynomials in the first sum. The default gives a constant.
        error_degree: The largest total degree in the second sum. By default that sum is left out.
        mean: A known mean of the exact solution, in the output's units. It replaces the first sum.

    Example:
        >>> from gpy_mufi import MuFiGP, Trend
        >>> trend = Trend(degree=1, error_degree=0)  # β₀ + β₁ x + β₂ t²
        >>> trend.size(d=1, m=1)
        3
        >>> X = [[0.0, 1.0], [0.3, 0.5], [0.6, 1.0], [0.8, 0.25], [1.0, 0.5]]
        >>> model = MuFiGP(X, [[1 + 2 * x + t**2] for x, t in X], trend=trend)
        >>> round(model.predict([[0.5]]).mean.item(), 6)  # at t = 0
        2.0
    """

    degree: int = 0
    error_degree: int | None = None
    _: KW_ONLY
    mean: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("degree", self.degree), ("error_degree", self.error_degree or 0)):
            if not isinstance(value, Integral) or value < 0:
                raise ValueError(f"The trend's {name} must be a whole number, 0 or more, not {value!r}.")
        if self.mean is not None and (self.degree > 0 or not math.isfinite(self.mean)):
            raise ValueError("A known mean must be a finite number, and it leaves no room for a degree above 0.")

    def size(self, d: int, m: int) -> int:
        """The number of coefficients `p`, for `d` inputs and `m` fidelities."""
        solution = math.comb(d + self.degree, d) if self.mean is None else 0
        return solution + (0 if self.error_degree is None else m * math.comb(d + self.error_degree, d))

    def solution_powers(self, d: int) -> Tensor:
        """The degrees of the polynomials that remain at t = 0, which are the first columns of `basis`.

        Returns:
            A row of `d` integers for each polynomial: its degree in each input.
        """
        return powers(d, self.degree if self.mean is None else -1)

    def basis(self, z: Tensor, order: Tensor) -> Tensor:
        """The regression matrix.

        Args:
            z: `n x (d + m)` rows, with the inputs scaled to the unit cube and followed by the fidelities.
            order: The `m` convergence orders.

        Returns:
            The `n x p` values of the trend's terms.
        """
        d = z.shape[-1] - len(order)
        if self == Trend():
            return z.new_ones(z.shape[0], 1)
        x, t = z[:, :d], z[:, d:]
        columns = [multiply_out(legendre(x, self.degree), self.solution_powers(d))]
        if self.error_degree is not None:
            polynomials = multiply_out(legendre(x, self.error_degree), powers(d, self.error_degree))
            columns.append((torch.exp(order * safe_log(t)).unsqueeze(-1) * polynomials.unsqueeze(-2)).flatten(-2))
        return torch.cat(columns, -1)
