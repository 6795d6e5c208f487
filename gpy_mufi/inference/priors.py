"""The joint prior of the hyperparameters, assembled from the priors that each covariance term declares."""

import torch
from torch import Tensor

from gpy_mufi.kriging.covariance import Covariance

# Prior point masses on integer orders, which theory gives to most numerical methods.
INTEGER_ORDERS = {1.0: 0.24, 2.0: 0.34, 3.0: 0.04, 4.0: 0.08}
# Prior point masses on errors that do not converge: growth nearly like 1 / t, like 1 / sqrt(t), and nearly like log t.
DIVERGING_ORDERS = {-0.9: 0.03, -0.5: 0.03, 0.05: 0.05}


class Prior:
    """A multivariate normal distribution of `theta`, truncated to a box.

    Attributes:
        centre: Its mean, `k`.
        precision: The inverse of its covariance, `k x k`.
        widths: The standard deviations of its independent components, `k`.
        bounds: The lower and upper corner of the box.
    """

    def __init__(self, covariance: Covariance, like: Tensor) -> None:
        self.covariance = covariance
        layout = covariance.layout
        table = [(p.centre, p.width, *p.bounds) for p in layout.parameters.values()]
        sizes = torch.tensor(list(layout.sizes.values()), device=like.device)
        centres, widths, lower, upper = like.new_tensor(table).repeat_interleave(sizes, 0).T.contiguous()
        differences = torch.eye(layout.size).to(like)  # maps `theta` to the independent components
        for name, parameter in layout.parameters.items():
            if parameter.anchor is not None:
                differences[layout[name], layout[parameter.anchor]] = -torch.eye(layout.sizes[name]).to(like)
        self.centre = torch.linalg.solve(differences, centres)
        self.precision = differences.T @ (differences / widths[:, None] ** 2)
        self.bounds, self.widths = (lower, upper), widths

    def at(self, theta: Tensor) -> tuple[Tensor, Tensor | float]:
        """For `b x k` vectors: the mean of the mixture component that applies to each, and its log penalty."""
        layout, centre = self.covariance.layout, self.centre.repeat(len(theta), 1)
        entries, centres = layout.split(theta), layout.split(centre)
        return centre, sum(term.adapt_prior(entries, centres) for term in self.covariance.terms)
