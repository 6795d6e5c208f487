"""What the recommended model believes before it has seen a run. Everything is in the model's units."""

import math

import torch
from torch import Tensor

from gpy_mufi.models.covariance import Covariance

ORDER_CENTRE, ORDER_WIDTH = math.log(2.9), 0.36  # of log(1 + order): 95% of the mass is between 0.4 and 4.9
LEAST_ORDER = 0.25

# The share of the prior on whole orders, which theory gives to most methods, and on orders that do not converge:
# growth nearly like 1 / t, like 1 / sqrt(t), and nearly like log t.
WHOLE_ORDERS = {1.0: 0.24, 2.0: 0.34, 3.0: 0.04, 4.0: 0.08}
DIVERGING_ORDERS = {-0.9: 0.03, -0.5: 0.03, 0.05: 0.05}

# Independent normal laws, as (centre, width), on the entries of `theta` or on their distance from another entry.
_LAWS: dict[str, tuple[float, float, str | None]] = {
    "variance": (0.0, 10.0, None),
    "nugget": (-26.0, 6.0, None),
    "lengthscale": (0.0, 1.2, None),
    "smooth_lengthscale": (0.0, 0.6, "lengthscale"),
    "error_lengthscale": (-0.7, 1.2, "lengthscale"),
    "smooth_scale": (-4.0, 5.0, None),
    "error_scale": (-4.0, 4.0, "smooth_scale"),
    "gamma": (0.0, 1.5, None),
    "order": (ORDER_CENTRE, ORDER_WIDTH, None),
    "bend": (-2.2, 1.3, None),
    "slow": (-4.5, 1.5, None),
    "error_order": (-0.2, 0.25, "order"),  # what is irregular tends to fade more slowly
}
# The term of half the order is mostly slight. In this share of solvers it is as large as the leading term, as when a
# first-order time step is refined together with a second-order mesh. The likelier of the two laws stands for both.
_MIXED = 0.3
_MIXED_COST = math.log((1 - _MIXED) / _MIXED)
MIXED_FROM = _LAWS["slow"][0] / 2 - _MIXED_COST * _LAWS["slow"][1] ** 2 / _LAWS["slow"][0]
_LENGTHS = (math.log(0.01), math.log(300.0))
_BOX = {
    "variance": (-70.0, 30.0),
    "nugget": (math.log(1e-13), 5.0),
    "lengthscale": _LENGTHS,
    "smooth_lengthscale": _LENGTHS,
    "error_lengthscale": _LENGTHS,
    "smooth_scale": (-40.0, 25.0),
    "error_scale": (-45.0, 25.0),
    "gamma": (-math.log(99), math.log(99)),
    "order": (math.log1p(LEAST_ORDER), math.log1p(10.0)),
    "bend": (-15.0, 6.0),
    "slow": (-30.0, 5.0),
    "error_order": (math.log1p(0.75), math.log1p(10.0)),  # any lower, and it could pose as part of the solution
}


class Prior:
    """A normal law on `theta`, inside a box.

    Attributes:
        centre: Its mean, `k`.
        precision: The inverse of its covariance, `k x k`.
        bounds: The lower and upper corner of the box.
    """

    def __init__(self, form: Covariance, like: Tensor) -> None:
        laws = dict(_LAWS)
        if not form.d:  # nothing varies but the error, so the outputs' spread is the error's
            laws["smooth_scale"] = (2.0, 3.0, None)
            laws["error_order"] = (0.0, 0.25, "order")  # a few grids cannot overrule a slower one
        centres, widths = (form.vector({name: law[i] for name, law in laws.items()}, like) for i in (0, 1))
        centres[form.slices["lengthscale"]] += 0.5 * math.log(max(form.d, 1))  # distances grow with the root of d
        differences = torch.eye(form.size).to(like)
        for name, (_, _, anchor) in laws.items():
            if anchor is not None and name in form.slices:
                differences[form.slices[name], form.slices[anchor]] = -torch.eye(form.sizes[name]).to(like)
        self.centre = torch.linalg.solve(differences, centres)
        self.precision = differences.T @ (differences / widths[:, None] ** 2)
        lower, upper = (form.vector({name: ends[i] for name, ends in _BOX.items()}, like) for i in (0, 1))
        self.bounds, self._slices = (lower, upper), form.slices

    def rarity(self, theta: Tensor) -> Tensor:
        """What mixed orders take off the log density of `b x k` vectors, beyond their distance from `centre_at`."""
        return _MIXED_COST * (theta[:, self._slices.get("slow", slice(0))] > MIXED_FROM).to(theta).sum(-1)

    def centre_at(self, theta: Tensor) -> Tensor:
        """The mean for `b x k` vectors. It is `centre`, unless they hold mixed orders or one that does not converge.

        A diverging error needs a large scale to grow at all, which says nothing of its other parts. Nor does its order.
        """
        where, centre = self._slices, self.centre.repeat(len(theta), 1)
        if "order" not in where:
            return centre
        diverging = theta[:, where["order"]] < math.log1p(LEAST_ORDER / 2)
        centre[:, where["slow"]].masked_fill_((theta[:, where["slow"]] > MIXED_FROM) & ~diverging, 0.0)
        if not diverging.any():
            return centre
        boost = -2 * theta[:, where["order"]].expm1().abs().log() * diverging
        centre[:, where["smooth_scale"]] += boost
        centre[:, where["slow"]] -= 10 * diverging
        centre[:, where["bend"]] -= (boost + 2 * diverging).amax(-1, keepdim=True)
        centre[:, where["order"]] = torch.where(diverging, theta[:, where["order"]], ORDER_CENTRE)
        return centre
