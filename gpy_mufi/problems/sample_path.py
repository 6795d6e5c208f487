"""Draws from the surrogate's own prior: Gaussian kernels, order 2, and unit variance and error scale.

A draw is a finite sum of sinusoids with coefficients fixed by the seed. It is therefore an ordinary function, whose
values do not depend on which points were asked for before.

The error is a lifted Brownian motion in `t`: fractional Brownian motion of index `gamma` at `s = t^(2/gamma)`. That
power underflows, so it is never formed. Divided by its standard deviation `t^2`, the motion is stationary in
`log s` (Lamperti's transform), and it is drawn there from its spectrum.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral

import numpy as np
from scipy.special import loggamma

from gpy_mufi.checks import number
from gpy_mufi.problems.registry import Problem

_ORDER = 2
_BANDS = 1024
_TOP_FREQUENCY = 1e10
_SHORTEST_LENGTHSCALE = 0.005  # memory grows with its reciprocal
_GAUSSIAN_CUTOFF = 8.5  # standard deviations beyond which a Gaussian is lost in rounding


def build(
    gamma: float = 0.5, error_lengthscale: float = math.sqrt(0.5), lengthscale: float = math.sqrt(0.5), seed: int = 0
) -> Problem:
    """Build one draw. A correlation written as `exp(-phi^2 (x - x')^2)` has `lengthscale = 1 / sqrt(2 phi^2)`."""
    for name, value in {"gamma": gamma, "error_lengthscale": error_lengthscale, "lengthscale": lengthscale}.items():
        number(name, value, positive=True)
    if gamma >= 1:
        raise ValueError(f"gamma must be below 1, not {gamma!r}.")
    if min(lengthscale, error_lengthscale) < _SHORTEST_LENGTHSCALE:
        raise ValueError(f"lengthscale and error_lengthscale must be at least {_SHORTEST_LENGTHSCALE}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    path = _SamplePath(gamma, error_lengthscale, lengthscale, int(seed))
    return Problem({"x": (0.0, 1.0)}, {"t": (0.25, 1.0)}, path.solve, path.exact, cost_exponents=(2.0,))


@dataclass(frozen=True)
class _SamplePath:
    """The options that identify a draw. Its coefficients are cached separately, so that it is small when pickled."""

    gamma: float
    error_lengthscale: float
    lengthscale: float
    seed: int

    def exact(self, x: float) -> float:
        return float(gaussian_features(x, self.lengthscale) @ _draw_coefficients(self).solution)

    def solve(self, x: float, t: float) -> float:
        if t == 0:
            return self.exact(x)
        number("t", t, positive=True)
        draw = _draw_coefficients(self)
        phase = draw.frequencies * (_ORDER / self.gamma * math.log(t))
        motions = draw.error @ np.concatenate([np.cos(phase), np.sin(phase)])
        return self.exact(x) + float(t**_ORDER * gaussian_features(x, self.error_lengthscale) @ motions)


@dataclass(frozen=True)
class _Coefficients:
    solution: np.ndarray  # one coefficient for each feature of x
    error: np.ndarray  # a matrix: features of x by sinusoids of log s
    frequencies: np.ndarray


@lru_cache(maxsize=8)
def _draw_coefficients(path: _SamplePath) -> _Coefficients:
    rng = np.random.default_rng(path.seed)
    # Drawn first, so that paths which differ only in their error share an exact solution.
    solution = rng.standard_normal(len(gaussian_features(0.0, path.lengthscale)))
    frequencies, variances = lamperti_spectrum(path.gamma, offsets=rng.random(_BANDS))
    error = rng.standard_normal((len(gaussian_features(0.0, path.error_lengthscale)), 2 * _BANDS))
    return _Coefficients(solution, error * np.tile(np.sqrt(variances), 2), frequencies)


def gaussian_features(x: float, lengthscale: float) -> np.ndarray:
    """Compute a feature vector whose inner products equal the Gaussian correlation on [0, 1], up to rounding.

    These are the Fourier terms of the kernel, repeated with a period so long that its copies do not overlap.
    """
    spacing = 2 * np.pi / (1 + _GAUSSIAN_CUTOFF * lengthscale)
    frequencies = np.arange(0.0, _GAUSSIAN_CUTOFF / lengthscale, spacing)
    variances = np.exp(-0.5 * (frequencies * lengthscale) ** 2)
    variances[0] /= 2  # each of the other terms stands for a frequency and its negative
    waves = np.sqrt(variances / variances.sum()) * np.exp(1j * frequencies * x)
    return np.concatenate([waves.real, waves.imag])


def lamperti_spectrum(gamma: float, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Discretise the spectrum of fractional Brownian motion after Lamperti's transform.

    The frequency bands are evenly spaced near zero, and geometrically spaced above.

    Args:
        gamma: The motion's Hurst index.
        offsets: The position of the chosen frequency in each band, from 0 to 1. Uniformly random offsets make the
            covariance right on average, whereas fixed ones would cause aliasing.

    Returns:
        One frequency from each band, and the variance of its sinusoid.
    """
    knee = min(gamma, 1 - gamma)  # the width of the spectrum's peak at zero
    width = math.asinh(_TOP_FREQUENCY / knee) / len(offsets)
    position = width * (np.arange(len(offsets)) + offsets)
    frequencies = knee * np.sinh(position)

    # The density is cosh(pi w) |Gamma(iw - gamma)|^2. Its factors overflow where it has long become a power law.
    density = np.pi * frequencies ** (-1 - 2 * gamma)
    low = frequencies < 200
    density[low] = np.cosh(np.pi * frequencies[low]) * np.exp(2 * loggamma(1j * frequencies[low] - gamma).real)
    constant = math.gamma(1 + 2 * gamma) * math.sin(math.pi * gamma) / math.pi**2
    variances = constant * density * knee * np.cosh(position) * width

    # For small gamma much variance lies above any top frequency. It looks like white noise, as the top bands do.
    top_bands = len(offsets) // 8
    variances[-top_bands:] += constant * np.pi * _TOP_FREQUENCY ** (-2 * gamma) / (2 * gamma) / top_bands
    return frequencies, variances
