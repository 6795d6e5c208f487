"""How each point of a field converges, as observed between some of the levels that were run.

The components have one order for all points. A jump or a corner converges more slowly, or not at all. So the fitted
field is read at up to four levels, where it need not extrapolate, and each point gets a grid study's observed order.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.fields.components import RELATIVE_ROUNDING
from gpy_mufi.fields.interpolation import CHUNK
from gpy_mufi.inference.divergence import MIN_GRID_RATIO, STILL_GROWING

Mean = Callable[[Tensor], Tensor]  # the `c x k` fitted values at `c` scaled rows

_LEVELS = 4  # three give an order, and the fourth confirms it, since an irregular mesh can make one step large
_ORDER_SPREAD = 0.75  # the finer steps' order counts as at most this much below the coarser steps'
_SLOW_ORDERS = (0.9, 0.65)  # between these, an order passes from that of a first-order scheme to that of a jump
_POOLING = 0.2  # the weight of the field's mean steps in a point's order, so that a point with next to no error has one
_MIN_ORDER = 0.5  # a contact discontinuity's in a first-order scheme, and Roache's lower limit in a grid study
_DIVERGING_ORDER = 0.1  # the error would take a thousand times the cells to halve
_SIGNIFICANT = 3.0  # standard deviations of a regression's residuals, which a step must exceed
_MIN_SPARE_RUNS = 3  # to estimate those
_SINGULAR = 10.0  # a diverging point's step is this many times the median point's, and the largest at most as many its


class _Steps(NamedTuple):
    """The `c x k` changes between successive levels of one fidelity, per unit of log t, the finest first."""

    column: int
    log_levels: list[float]
    rates: list[Tensor]

    def orders(self, pooling: float = 0.0, trend: float = 0.0) -> Tensor:
        """At each point, the order at which the finest step repeats the next, as far as a third step confirms it.

        Args:
            pooling: The weight that the mean over the field has, beside that of the point itself.
            trend: For how many more steps an order that falls with the mesh size is taken to go on falling.
        """
        orders, logs = [], self.log_levels
        for i, (fine, coarse) in enumerate(itertools.pairwise(self.rates)):
            product, square = ((rate * coarse).mean(0) for rate in (fine, coarse))
            ratios = (product + pooling * product.mean()) / (square + pooling * square.mean())
            orders.append(-2 * ratios.nan_to_num(0.0).clamp(1e-10, 1e10).log() / (logs[i + 2] - logs[i]))
        fall = (orders[-1] - orders[0]).clamp_min(0)
        return (orders[0] - trend * fall).maximum(orders[-1] - _ORDER_SPREAD)


def _levels(runs: Tensor, d: int) -> Iterator[tuple[int, list[float]]]:
    """Each fidelity's column and the logarithms of levels across its range, if it has three and none is exact."""
    for column in range(d, runs.shape[1]):
        levels: list[float] = []
        for level in runs[:, column].unique().tolist():
            if not levels or level > MIN_GRID_RATIO * levels[-1]:
                levels.append(level)
        if len(levels) < 3 or not levels[0]:
            continue
        logs = runs.new_tensor(levels).log()
        wanted = logs[0] + (logs[-1] - logs[0]) * torch.linspace(0, 1, _LEVELS).to(logs)
        chosen = logs[(logs - wanted[:, None]).abs().argmin(1)].unique()
        yield column, (chosen if len(logs) > _LEVELS and len(chosen) >= 3 else logs[:_LEVELS]).tolist()


def _at_level(z: Tensor, column: int, log_level: float) -> Tensor:
    return z.index_fill(1, torch.tensor(column, device=z.device), math.exp(log_level))


def fields_at_levels(mean: Mean, runs: Tensor, x: Tensor) -> Iterator[tuple[int, list[float], Iterator[Tensor]]]:
    """For each fidelity its column, its log levels, and the fit there at scaled inputs `x`, the finest first.

    The other fidelities are as in the finest of the scaled `runs`.
    """
    d = x.shape[1]
    z = torch.cat([x, runs[runs[:, d:].prod(1).argmin(), d:].expand(len(x), -1)], 1)
    for column, logs in _levels(runs, d):
        yield column, logs, map(mean, [_at_level(z, column, level) for level in logs])


def _steps(mean: Mean, runs: Tensor, x: Tensor) -> Iterator[_Steps]:
    for column, logs, fields in fields_at_levels(mean, runs, x):
        rates = [(a - b) / (logs[i + 1] - logs[i]) for i, (a, b) in enumerate(itertools.pairwise(fields))]
        yield _Steps(column, logs, rates)


def observed_orders(mean: Mean, runs: Tensor, x: Tensor) -> Tensor | None:
    """Each point's order in each fidelity, `m x k`. NaN for a fidelity with no slow points, and None if none has.

    To count as slow, a point must be so even where the field's mean steps weigh as much as its own.
    """
    orders, d = None, x.shape[1]
    for steps in _steps(mean, runs, x):
        if steps.orders(pooling=1.0).min() < _SLOW_ORDERS[0]:
            orders = x.new_full((runs.shape[1] - d, steps.rates[0].shape[1]), torch.nan) if orders is None else orders
            orders[steps.column - d] = steps.orders(_POOLING)
    return orders


def slow_allowance(mean: Mean, runs: Tensor, orders: Tensor, z: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """What to add to the mean and to the variance of a field that has slow points. It is 0 among the levels run.

    Such a field has no error expansion in common, so each point is also extrapolated by Richardson's rule at its own
    order. The square of the gap between the two extrapolations is added to the variance. A slow point moves halfway.

    Args:
        mean: The fit.
        runs: The scaled rows of its runs.
        orders: The `observed_orders`.
        z: `c` scaled rows.
        fitted: `mean(z)`.
    """
    d, shift, variance = runs.shape[1] - len(orders), torch.zeros_like(fitted), torch.zeros_like(fitted)
    for column, logs in _levels(runs, d):
        order, refinement = orders[column - d].clamp_min(_MIN_ORDER), z[:, column, None] / math.exp(logs[0])
        if order.isnan().all() or (refinement >= 1).all():
            continue
        finest, second = (mean(_at_level(z, column, level)) for level in logs[:2])
        remaining = (1 - refinement.clamp(1e-300, 1) ** order) / torch.expm1(order * (logs[1] - logs[0]))
        gap = (refinement < 1) * (finest + remaining * (finest - second) - fitted)
        slowness = ((_SLOW_ORDERS[0] - order) / (_SLOW_ORDERS[0] - _SLOW_ORDERS[1])).clamp(0, 1)
        shift, variance = shift + slowness * gap / 2, variance + gap**2
    return shift, variance


def unconverged_change(mean: Mean, runs: Tensor, x: Tensor, centre: Tensor, scatter: Tensor | float = 0.0) -> Tensor:
    """The change between the levels of each point whose steps are large, and repeat without shrinking. Else 0.

    Args:
        mean, runs, x: As for `fields_at_levels`.
        centre: The `k` mean values, which set the size of rounding errors.
        scatter: The standard deviation of the runs around `mean`. Every step must stand out from it.
    """
    change = torch.zeros_like(centre)
    for steps in _steps(mean, runs, x):
        sizes = steps.rates[0].square().mean(0).sqrt()
        threshold = max(_SINGULAR * sizes.median(), sizes.max() / _SINGULAR, RELATIVE_ROUNDING * centre.abs().max())
        changes = x.new_tensor(steps.log_levels).diff()[:, None, None] * torch.stack(steps.rates)
        # On coarse meshes a converging term can hide a logarithm, which then shows as a falling order.
        diverges = (steps.orders(trend=1.0) < _DIVERGING_ORDER) & (sizes > threshold)
        diverges &= changes.square().mean(1).sqrt().amin(0) > _SIGNIFICANT * scatter
        change = change.maximum(changes.sum(0).square().mean(0).sqrt() * diverges)
    return change


def unconverged_change_of_runs(values: Tensor, kept: Tensor, runs: Tensor, x: Tensor) -> Tensor:
    """`unconverged_change` from a regression of each point's `n` values: quadratic in each input, and cubic in log t.

    A moving front decides the kernels of a fit, which can then smooth a diverging point elsewhere away.
    """
    d, degrees = x.shape[1], {column: len(logs) - 1 for column, logs in _levels(runs, x.shape[1])}

    def basis(z: Tensor) -> Tensor:
        powers = [z[:, [j]].log() ** (power + 1) for j, degree in degrees.items() for power in range(degree)]
        return torch.cat([torch.ones_like(z[:, :1]), z[:, :d], z[:, :d] ** 2, *powers], 1)

    design = basis(runs)
    if not degrees or (d and len(runs) < design.shape[1] + _MIN_SPARE_RUNS):
        return torch.zeros_like(values[0])
    inverse, coefficients, scatter = torch.linalg.pinv(design), [], []
    # The residuals are leave-one-out ones, or the cubic would hide a front that only the finest run has reached.
    factors = 1 / (1 - (design * inverse.T).sum(1, keepdim=True)).clamp_min(1e-3) if d else 1.0
    for part in values.split(CHUNK, 1):
        changes = part[kept] - part[kept][0]
        coefficients.append(inverse @ changes)
        scatter.append((factors * (changes - design @ coefficients[-1])).square().mean(0).sqrt())
    joined = torch.cat(coefficients, 1)
    return unconverged_change(
        lambda z: basis(z) @ joined, runs, x[:1], values[kept.nonzero()[0, 0]], torch.cat(scatter)
    )


def change_in_series(sizes: Tensor, values: Tensor) -> Tensor:
    """`unconverged_change` as release 0.2.0 had it, for the models that it stored: from a plain series of grids."""
    sizes, ranking = sizes.sort()
    if len(sizes) < 3 or not sizes[0] or not sizes.diff().all():
        return torch.zeros_like(values[0])
    values = values[ranking]
    rates = (values.diff(dim=0) / sizes.log().diff()[:, None])[:3]
    growing = (rates[:-1] / rates[1:] > STILL_GROWING).all(0)
    threshold = (_SINGULAR * rates[0].abs().median()).clamp_min(RELATIVE_ROUNDING * values.mean(0).abs().max())
    return (values[0] - values[-1]).abs() * (growing & (rates[0].abs() > threshold))
