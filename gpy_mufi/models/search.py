"""The search for the recommended model's kernel family and posterior modes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpy_mufi.models.covariance import Covariance
from gpy_mufi.models.divergence import find_divergence
from gpy_mufi.models.evidence import Assumptions, Landscape
from gpy_mufi.models.likelihood import Runs, Score

_FIRST_RUNS, _FAMILY_RUNS = 50, 400  # the starts are compared on this many runs, and the families on this many
_REGROWTH = 1.25  # a warm start is trusted until the runs have grown by this factor
_ROUGHER = 2.5  # the log evidence by which a rougher family must win: exact solutions are mostly smooth

# Order, and offsets from the prior's centre: smooth errors of three orders, a ragged one, and mixed orders.
_STARTS = (
    (2.0, {"error_scale": -3.0}),
    (2.0, {"error_scale": 3.0, "error_lengthscale": -1.5, "gamma": -1.0}),
    (1.0, {"error_scale": -3.0, "smooth_scale": 2.0, "lengthscale": -0.7, "smooth_lengthscale": -0.7}),
    (4.0, {"error_scale": -5.0, "smooth_scale": -4.0}),
    (2.0, {"error_scale": -3.0, "slow": 4.5}),
)


class Finding(NamedTuple):
    """What a search found, which is all that a later one needs for a warm start. It is plain data, fit for JSON.

    Attributes:
        family: The kernel family.
        modes: Parameter vectors, the best first.
        diverging: For each fidelity, whether the runs speak against convergence.
        searched: The number of runs at the last search from scratch.
    """

    family: str
    modes: list[list[float]]
    diverging: list[bool]
    searched: int


def search(
    runs: Runs, assumptions: Assumptions, families: Sequence[str], earlier: Finding | None
) -> tuple[Finding, Landscape, Score]:
    """The finding, its landscape over all the runs, and the scores at its modes."""
    n, m = len(runs.y), len(assumptions.order)
    size = Covariance(families[0], runs.z.shape[1] - m, m, smooth=True).size
    if earlier is not None and (earlier.family not in families or len(earlier.modes[0]) != size):
        earlier = None  # it is only a hint, and is about another model
    if earlier is not None and earlier.searched <= n < _REGROWTH * earlier.searched and not any(earlier.diverging):
        whole = Landscape(earlier.family, runs, assumptions)
        modes = whole.modes(runs.y.new_tensor(earlier.modes), 12 if n <= _FAMILY_RUNS else 4)
        return earlier._replace(modes=modes.theta.tolist()), whole, modes

    landscape = Landscape(families[0], runs.thinned(_FIRST_RUNS + 5 * runs.z.shape[1]), assumptions)
    starts = _starts(landscape)
    if earlier is not None:
        starts = torch.cat([starts, starts.new_tensor(earlier.modes[:1])])
    final = len(landscape.likelihood.runs.y) == n
    modes = landscape.modes(starts, 30 if final else 10)

    some = runs.thinned(_FAMILY_RUNS)
    if len(some.y) > len(landscape.likelihood.runs.y):
        landscape = Landscape(families[0], some, assumptions)
        modes = landscape.modes(modes.theta[: 2 if n <= 3 * _FIRST_RUNS else 1], 12)
    for family in families[1:] if landscape.form.d else ():
        rougher = Landscape(family, some, assumptions)
        theta = modes.theta[: 2 if n <= 3 * _FIRST_RUNS else 1].clone()
        if ((landscape.start - theta[0])[landscape.orders] > 0.5).any():  # too smooth a kernel makes orders look low
            theta = torch.cat([theta[:1], _starts(landscape)[:1]])
        for name in rougher.form.slices.keys() & {"lengthscale", "smooth_lengthscale", "error_lengthscale"}:
            theta[:, rougher.form.slices[name]] += 0.7
        rival = rougher.modes(theta, 15, to_beat=float(modes.loss[0]) - _ROUGHER)
        if rougher.log_evidence(rival)[0] < landscape.log_evidence(modes)[0] + _ROUGHER:
            break
        landscape, modes = rougher, rival
    diverging = find_divergence(landscape, modes)
    if n > len(some.y):
        landscape = Landscape(landscape.form.family, runs, assumptions)
        modes = landscape.modes(modes.theta[:1], 10)
    return Finding(landscape.form.family, modes.theta.tolist(), diverging, n), landscape, modes


def _starts(landscape: Landscape) -> Tensor:
    form, starts = landscape.form, []
    uneven = [([1.0 if i == j else 2.0 for i in range(form.m)], _STARTS[0][1]) for j in range(form.m * (form.m > 1))]
    for order, offsets in (*_STARTS, *uneven):
        shift = ((1 + landscape.start.new_tensor(order)) / 3).log() * landscape.free[landscape.orders]
        theta = landscape.start + form.vector(offsets | {"order": shift, "error_order": shift}, landscape.start)
        starts.append(torch.where(landscape.free, theta, landscape.start))
    return torch.stack(starts if landscape.free[landscape.orders].any() else starts[:2])
