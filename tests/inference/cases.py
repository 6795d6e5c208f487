"""Hyperparameter posteriors for the tests, without a model around them."""

import torch

from gpy_mufi.inference.evidence import Assumptions, ParameterPosterior
from gpy_mufi.inference.structure import Structure
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.kriging.runs import Runs
from tests.toys import tensor, toy


def runs_of(z, y, noise=0.0):
    """Canonical runs with a constant trend."""
    y = y.flatten()
    return Runs(z, y, torch.full_like(y, noise), torch.ones_like(y)[:, None]).canonical()


def posterior_of(z, y, m=1, parts=1, order=0.0, noisy=False, noise=0.0, converges=False):
    """The posterior for the Gaussian family. The last `m` columns are the fidelities."""
    d = z.shape[1] - m
    covariance = Structure("gaussian", parts, proportional=bool(d and m)).covariance(KernelSpec("gaussian", d, m))
    assumptions = Assumptions(tensor(order).expand(m), noisy, converges)
    return ParameterPosterior(covariance, runs_of(z, y, noise), assumptions)


def toy_posterior(n=12, d=1, m=1, **options):
    X, Y, _ = toy(n, d, m)
    return posterior_of(X, Y, m, **options)


def theta_of(posterior, **entries):
    """The default start with a nugget that keeps dense algebra accurate, and with these entries."""
    layout = posterior.layout
    return layout.vector(layout.split(posterior.start) | {"nugget": -9.0} | entries, posterior.start)


class NormalLikelihood:
    """Observes some entries of `theta` directly, each as `name=(value, std)`. Laplace's method is then exact."""

    def __init__(self, posterior, **observed):
        layout, like = posterior.layout, posterior.start
        self.degrees_of_freedom = posterior.likelihood.degrees_of_freedom
        self.mean = layout.vector({name: value for name, (value, _) in observed.items()}, like)
        self.precision = layout.vector({name: std**-2 for name, (_, std) in observed.items()}, like)

    def __call__(self, theta, profile):
        gradient = self.precision * (theta - self.mean)
        loss = 0.5 * (gradient * (theta - self.mean)).sum(-1)
        return Evaluation(theta, loss, gradient, self.precision.diag().repeat(len(theta), 1, 1))


def normal_case(posterior, **observed):
    """Give the posterior a `NormalLikelihood`, and return its exact mode, which is one Newton step from anywhere."""
    posterior.likelihood = NormalLikelihood(posterior, **observed)
    start, free = posterior(posterior.start[None]), posterior.free
    theta = start.theta.clone()
    theta[0, free] -= torch.linalg.solve(start.curvature[0][free][:, free], start.gradient[0, free])
    return posterior(theta)
