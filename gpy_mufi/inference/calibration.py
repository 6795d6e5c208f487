"""Variance inflation: the factor on the posterior variance that gives intervals their nominal coverage.

It is the product of a Student-t correction for the fitted hyperparameters, a correction for having few distinct meshes,
and constants for the model's misspecification. Leave-one-out residuals are not used, as the fit has bent towards them.
"""

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from gpy_mufi.inference.evidence import ParameterPosterior
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import Pairs
from gpy_mufi.kriging.posterior import Posterior
from gpy_mufi.kriging.term import RoughError

_EXTRAPOLATION_FACTOR = 2.0  # the model holds less well at t = 0 than among the runs. Set on the development problems
_SERIES_FACTOR = 2.0  # the same without inputs, set on the public grid studies
_PARTS_FACTOR = 1.6  # additive parts are selected on the same runs, and hide slight interactions. Set likewise
_EXPONENTIAL_FACTOR = 2.0  # an exponential error is seldom exactly so, yet leaves next to no variance. Set likewise
_PRIOR_DEGREES_OF_FREEDOM = 1.5  # the priors count as this many runs
_MAX_MESH_FACTOR = 16.0  # the rough error's variance may be underestimated by this factor with only three meshes
_MESH_FACTOR_PER_RUN = 1.6  # and by at most this much for each run on a mesh, since their number causes the overfit
_PROBES = 16  # the inputs at which the rough error's share is measured: enough for an average
_MAX_RUNS = 400  # enough to measure that share


def variance_factors(posterior: ParameterPosterior, best: Evaluation, theta: Tensor) -> Tensor:
    """The factor on the posterior variance of each of `b` samples `theta`, for the fit whose best mode is `best`."""
    is_exponential = theta[:, posterior.forms].any(-1).to(theta)
    return _common_factor(posterior, best) * _EXPONENTIAL_FACTOR**is_exponential


def _common_factor(posterior: ParameterPosterior, best: Evaluation) -> float:
    if not posterior.covariance.d:
        return _SERIES_FACTOR * _student_factor(posterior, best)
    fit = posterior.predictive(best.theta[0], posterior.runs.thinned(_MAX_RUNS))
    misspecification = _EXTRAPOLATION_FACTOR
    if len(posterior.covariance.parts) > 1:
        misspecification *= _PARTS_FACTOR
    return misspecification * _student_factor(posterior, best) * _mesh_factor(fit)


def _student_factor(posterior: ParameterPosterior, best: Evaluation) -> float:
    """The correction for hyperparameters that were fitted to the same runs.

    The REML variance divides by the degrees of freedom, but each well-determined hyperparameter uses up one more. Those
    that remain give a Student-t distribution. The factor matches that distribution's 95% interval.
    """
    covariance = posterior.laplace_covariance(best, posterior.free)[0]
    effective_parameters = float(posterior.free.sum() - (covariance * posterior.prior.precision).sum())
    total = posterior.likelihood.degrees_of_freedom + _PRIOR_DEGREES_OF_FREEDOM
    remaining = max(total - effective_parameters, _PRIOR_DEGREES_OF_FREEDOM)
    return total / remaining * (stdtrit(remaining, 0.975) / ndtri(0.975)) ** 2


def _mesh_factor(fit: Posterior) -> float:
    """The correction for pseudo-replication: runs on one mesh share its irregular error, whatever their inputs.

    Many runs on few meshes are still few samples of that error. So its part of the variance at t = 0 is inflated, the
    more so the fewer meshes there are.
    """
    if not fit.covariance.m:
        return 1.0
    meshes = len(fit.runs.z[:, fit.covariance.d :].unique(dim=0))
    underestimate = min(_MAX_MESH_FACTOR, _MESH_FACTOR_PER_RUN * len(fit.runs.z) / meshes)
    return 1 + float(_rough_share(fit)) * underestimate / max(meshes - 2, 1) ** 2


def _rough_share(fit: Posterior) -> Tensor:
    """The share of the variance at t = 0 that comes from the runs' rough errors, through their kriging weights."""
    probes = fit.runs.thinned(_PROBES).z.clone()
    probes[:, fit.covariance.d :] = 0.0
    points = fit.at(probes)
    weights = fit.run_weights(points)[0].T
    rows = fit.covariance.rows(fit.runs.z[None])
    rough = RoughError(fit.covariance.spec).formula(fit.values, Pairs(rows, rows))[0, 0]
    share = fit.variances * (weights * (rough @ weights)).sum() / fit.variance(points).sum()
    return torch.nan_to_num(share, 0.0).clamp(0, 1)
