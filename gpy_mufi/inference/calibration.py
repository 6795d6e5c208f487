"""How much wider than the fitted model says the error bars must be."""

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from gpy_mufi.inference.evidence import ParameterPosterior
from gpy_mufi.kriging.likelihood import Evaluation
from gpy_mufi.kriging.pairs import Pairs
from gpy_mufi.kriging.posterior import Posterior
from gpy_mufi.kriging.rough_error import RoughError

_PRIOR_FREEDOM = 1.5  # what the priors are worth, in runs
_EXTRAPOLATION = 2.0  # the model's form holds less well at t = 0 than among the runs. Set on the development problems
_SERIES_MISFIT = 1.8  # the same without inputs, where there are too few residuals to learn from
_RESIDUAL_PRIOR = 5.0  # a mean square of 1 counts as so many residuals
_RESIDUAL_RANGE = (0.5, 4.0)  # small residuals among the runs say only so much of the extrapolation
_FEW_MESHES = 16.0  # the irregular error's variance may be understated by this factor if three meshes are all there is
_PER_RUN = 1.6  # and by no more than this for each run on a mesh, since it is their number that flatters the fit
_PARTS = 1.6  # additive parts are chosen by the same runs, and hide slight interactions. Set likewise
_PROBES = 16
_MOST_RUNS = 400  # enough residuals to judge by


def variance_factor(posterior: ParameterPosterior, best: Evaluation) -> float:
    """The factor on the posterior variance, from the fit's own freedom, residuals and number of meshes."""
    if not posterior.covariance.d:
        return _SERIES_MISFIT * _student_factor(posterior, best)
    fit = posterior.process_at(best.theta[0], posterior.runs.thinned(_MOST_RUNS))
    form = _EXTRAPOLATION * (_PARTS if len(posterior.covariance.parts) > 1 else 1.0)
    return form * _student_factor(posterior, best) * _residual_factor(fit) * _mesh_factor(fit)


def _student_factor(posterior: ParameterPosterior, best: Evaluation) -> float:
    """It makes up for parameters that were fitted to the same runs.

    The likelihood's variance divides by the degrees of freedom, but each well-determined parameter uses up one more,
    and what is left gives a Student-t law. The factor matches that law's 95% interval.
    """
    spread = posterior.spread(best, posterior.free)[0]
    used = float(posterior.free.sum() - (spread * posterior.prior.precision).sum())
    freedom = posterior.likelihood.degrees_of_freedom + _PRIOR_FREEDOM
    left = max(freedom - used, _PRIOR_FREEDOM)
    return freedom / left * (stdtrit(left, 0.975) / ndtri(0.975)) ** 2


def _residual_factor(fit: Posterior) -> float:
    """The mean square of the leave-one-out residuals. It is small where the solver is smoother than the kernel."""
    misses, variances = fit.leave_one_out()
    mean_square = ((misses**2 / variances).sum() + _RESIDUAL_PRIOR) / (len(misses) + _RESIDUAL_PRIOR)
    return float(mean_square.clamp(*_RESIDUAL_RANGE))


def _mesh_factor(fit: Posterior) -> float:
    """Each mesh has quirks of its own, common to all inputs. Many runs on few meshes are still few samples of those.

    So the irregular error's share of the variance at t = 0 grows as the meshes get fewer.
    """
    d, z = fit.covariance.d, fit.runs.z
    if not fit.covariance.m:
        return 1.0
    meshes = len(z[:, d:].unique(dim=0))
    understated = min(_FEW_MESHES, _PER_RUN * len(z) / meshes)
    return 1 + float(_rough_share(fit)) * understated / max(meshes - 2, 1) ** 2


def _rough_share(fit: Posterior) -> Tensor:
    """Of the variance at t = 0: what the runs' irregular errors add to it, through their weights in the prediction."""
    probes = fit.runs.thinned(_PROBES).z.clone()
    probes[:, fit.covariance.d :] = 0.0
    sites, rows = fit.at(probes), fit.covariance.rows(fit.runs.z[None])
    weights = fit.run_weights(sites)[0].T
    rough = RoughError(fit.covariance.spec).formula(fit.values, Pairs(rows, rows))[0, 0]
    share = fit.variances * (weights * (rough @ weights)).sum() / fit.variance(sites).sum()
    return torch.nan_to_num(share, 0.0).clamp(0, 1)
