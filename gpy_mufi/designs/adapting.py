"""Adapting a design that was made for a box to distributions and constraints, and to meshes that have a price."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpy_mufi.acquisition.meshing import Meshes
from gpy_mufi.models.domain import Domain

_TAIL_STRETCH = 1.5  # a design reaches this much further into a distribution's tails than a sample, to learn them
_CANDIDATES = 1024  # feasible points, from which infeasible ones are replaced
_ENOUGH_MESHES = 3  # to estimate an order of convergence
_TARGET_SHARE, _MAX_SHARE = 0.25, 0.7  # of the budget, for the first meshes, so that enough is left for runs
_MIN_LOG_STEP = math.log(1.25)  # closer meshes say too little about convergence
_SHRINK = 0.9  # the factor by which the first meshes' range is narrowed until they are affordable


def into_design_space(domain: Domain, cube: Tensor) -> Tensor:
    """Move a design's inputs to follow their distributions and meet the constraints. Shared inputs stay shared."""
    space, d = domain.space, domain.d
    if space.is_box:
        return cube
    unit, inverse = np.unique(cube[:, :d].cpu().numpy(), axis=0, return_inverse=True)
    is_random = np.array([column.distribution is not None for column in space.inputs.values()])
    stretched = ndtr(_TAIL_STRETCH * ndtri(unit.clip(1e-9, 1 - 1e-9)))
    x = space.quantiles(np.where(is_random, stretched, unit))
    infeasible = ~space.allows(x)
    if infeasible.any():
        candidates = space.unit_sample(_CANDIDATES)
        distance = cdist(candidates, unit[~infeasible]).min(1, initial=np.inf)
        for i in np.flatnonzero(infeasible):  # each goes to the feasible point that is farthest from all others
            farthest = candidates[distance.argmax()]
            x[i] = space.quantiles(farthest)
            distance = np.minimum(distance, np.linalg.norm(candidates - farthest, axis=1))
    return domain.cube_at(x[inverse.ravel()], cube[:, d:])


def first_meshes(meshes: Meshes, budget: float) -> Tensor:
    """An initial design's meshes: those made if they are enough, else also the coarsest and two finer on each axis."""
    domain, k, usable = meshes.domain, len(meshes.axes), meshes.usable()
    if len(usable) >= _ENOUGH_MESHES:
        return usable
    axes, log_ranges = [domain.d + j for j in meshes.axes], domain.log_ranges[meshes.axes].clamp_min(1e-9)

    def refinements(reach: float, steps: tuple[float, ...]) -> Tensor:
        """Rows on the coarsest mesh, and on meshes that are finer by `reach · step` of the range along one axis."""
        cube = domain.to_cube(domain.cheapest_row()).repeat(1 + k * len(steps), 1)
        cube[1:, axes] -= reach * torch.cat([step * torch.eye(k) for step in steps]).to(cube)
        return domain.runs_at(cube).unique(dim=0)

    reach, min_reach = 1.0, min(1.0, 2 * _MIN_LOG_STEP / float(log_ranges.min()))
    while reach > min_reach and meshes.price(refinements(reach, (0.5, 1.0))).sum() > _TARGET_SHARE * budget:
        reach = max(min_reach, _SHRINK * reach)
    for X in (refinements(reach, (0.5, 1.0)), refinements(reach, (0.5,)), refinements(0.0, (0.0,))):  # ever fewer
        if meshes.price(X).sum() <= _MAX_SHARE * budget:
            break
    return torch.cat([usable, X[:, meshes.columns]]).unique(dim=0)
