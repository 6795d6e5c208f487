"""Integrals over [0, 1] of products of one-dimensional correlations `r`, exact to rounding and differentiable.

The centres `a` and `b` of the correlations may lie outside the interval. Arguments broadcast against each other.
"""

import math
from functools import cache, reduce

import numpy as np
import torch
from torch import Tensor

from gpy_mufi.kernels.correlation import MATERN, MAX_DECAY, factor, polynomial

_NODES = 40  # enough to integrate a factor times a polynomial to rounding, wherever the factor is not negligible
_CUTOFF = 45.0  # a factor is negligible from this exponent on, as exp(-45) is below rounding

# The coefficients in g of (1 / g) ∫ P(v) P(g − v) dv from 0 to g, where P is the Matérn factor's polynomial.
_CONVOLUTION = {"matern12": (1.0,), "matern32": (1.0, 1.0, 1 / 6), "matern52": (1.0, 1.0, 7 / 18, 1 / 18, 1 / 270)}

Tails = tuple[Tensor, ...]


@cache
def _gauss_legendre(size: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def gauss_rule(lower: Tensor, upper: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights on each interval, along a new last axis."""
    nodes, weights = (torch.as_tensor(part, device=lower.device) for part in _gauss_legendre(size))
    width = (upper - lower).unsqueeze(-1)
    return lower.unsqueeze(-1) + width * nodes, width * weights


def legendre(x: Tensor, degree: int) -> Tensor:
    """The Legendre polynomials, orthonormal on [0, 1], up to `degree`, along a new last axis."""
    values = [torch.ones_like(x)]
    for k in range(1, degree + 1):
        values.append(((2 * k - 1) * (2 * x - 1) * values[-1] - (k - 1) * values[max(k - 2, 0)]) / k)
    return torch.stack([math.sqrt(2 * k + 1) * value for k, value in enumerate(values)], -1)


def factor_moments(family: str, a: Tensor, lengthscale: Tensor, degree: int) -> Tensor:
    """`∫ r(x − a) P_k(x) dx` for the Legendre polynomials `P_k` up to `degree`, along a new last axis."""
    if family == "gaussian" and not degree:
        root = math.sqrt(0.5) / lengthscale
        return ((torch.erf((1 - a) * root) + torch.erf(a * root)) * (math.sqrt(math.pi) / 2 / root)).unsqueeze(-1)
    radius = lengthscale * (math.sqrt(2 * _CUTOFF) if family == "gaussian" else _CUTOFF / MATERN[family][0])
    edges = torch.stack([a - radius, a, a + radius], -1).clamp(0, 1)  # split at the kink
    x, weights = (part.flatten(-2) for part in gauss_rule(edges[..., :2], edges[..., 1:], _NODES + degree))
    weighted = weights * factor(family, (x - a.unsqueeze(-1)) / lengthscale.unsqueeze(-1))
    return (weighted.unsqueeze(-1) * legendre(x, degree)).sum(-2)


def gaussian_products(a: Tensor, b: Tensor, a_lengthscale: Tensor, b_lengthscale: Tensor) -> Tensor:
    """The integral over the unit cube of the product of two Gaussian kernels. The inputs lie along axis -3.

    The product is a Gaussian of precision `1/ℓa² + 1/ℓb²`, centred at the precision-weighted mean of `a` and `b`.
    """
    a_precision, b_precision = 0.5 / a_lengthscale**2, 0.5 / b_lengthscale**2
    root = (a_precision + b_precision).sqrt()
    middle = (a * a_precision + b * b_precision) / root
    masses = (torch.erf(root - middle) + torch.erf(middle)) * (math.sqrt(math.pi) / 2 / root)
    decay = ((a - b).square() * (a_precision * b_precision / root**2)).sum(-3).clamp_max(MAX_DECAY)
    return math.prod(masses.unbind(-3), start=torch.exp(-decay))


def factor_products(family: str, a: Tensor, b: Tensor, lengthscale: Tensor, b_tails: Tails | None = None) -> Tensor:
    """`∫ r(x − a) r(x − b) dx` for a Matérn factor. `b_tails` may hold the precomputed `tails` of `b`."""
    rate, coefficients = MATERN[family]
    a_left, a_right = tails(family, a, lengthscale)
    b_left, b_right = b_tails or tails(family, b, lengthscale)
    end = rate / lengthscale  # in units of v, the interval is [0, end]
    a, b = a * end, b * end
    ordered = a <= b
    low, high = torch.where(ordered, a, b), torch.where(ordered, b, a)
    gap = high - low

    # Between the centres the exponentials multiply to a constant, which leaves a polynomial of degree 4 at most.
    if min(low.min(), (end - high).min()) >= 0:
        total = gap * polynomial(_CONVOLUTION[family], gap)
    else:
        start, stop = (edge.clamp_min(0).clamp_max(end) - low for edge in (low, high))
        v, weights = gauss_rule(start, stop, len(coefficients))
        total = (weights * polynomial(coefficients, v) * polynomial(coefficients, gap.unsqueeze(-1) - v)).sum(-1)

    # Outside the centres, P(v + gap) is a polynomial in the gap whose coefficients depend on the nearer centre alone.
    outer = torch.where(ordered, a_left + b_right, b_left + a_right).unbind()
    total = total + reduce(lambda value, term: term.addcmul(value, gap), reversed(outer))
    return total * torch.exp(-gap.clamp_max(MAX_DECAY)) / end


def tails(family: str, centre: Tensor, lengthscale: Tensor) -> Tails:
    """`∫ P(v) P⁽ʲ⁾(v) / j! exp(−2v) dv` over the interval to the left and to the right of `centre`, with j first."""
    rate, coefficients = MATERN[family]
    end = rate / lengthscale
    centre = centre * end
    near = torch.stack([centre - end, -centre]).clamp(0, _CUTOFF / 2)
    far = torch.stack([centre, end - centre]).clamp(0, _CUTOFF / 2)
    v, weights = gauss_rule(near, far, _NODES)
    weighted = weights * polynomial(coefficients, v) * torch.exp(-2 * v)
    taylor = [[math.comb(k, j) * c for k, c in enumerate(coefficients) if k >= j] for j in range(len(coefficients))]
    return torch.stack([(weighted * polynomial(term, v)).sum(-1) for term in taylor]).unbind(1)
