"""Fitting a design that was made for a box to a design space, and to meshes that have a price."""

import math

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from gpy_mufi.acquisition.meshing import Meshes
from gpy_mufi.models.domain import Domain

_WIDER = 1.5  # a design reaches so much further into a distribution's tails than a sample does, to pin them down
_CANDIDATES = 1024  # allowed points, from which forbidden ones are replaced
_ENOUGH_MESHES = 3  # for an order
_MESHING_SHARE, _MOST_SHARE = 0.25, 0.7  # of the whole budget: what the first meshes should cost, and what they may
_LEAST_STEP = math.log(1.25)  # closer meshes say too little of convergence
_SHRINK = 0.9


def into_design_space(domain: Domain, cube: Tensor) -> Tensor:
    """The cube's inputs moved to follow their laws and meet the constraints. Runs that share inputs still do."""
    inputs, d = domain.space, domain.d
    if inputs.is_box:
        return cube
    shares, place = np.unique(cube[:, :d].cpu().numpy(), axis=0, return_inverse=True)
    random = np.array([one.distribution is not None for one in inputs.inputs.values()])

    def located(shares: np.ndarray) -> np.ndarray:
        return inputs.quantiles(np.where(random, ndtr(_WIDER * ndtri(shares.clip(1e-9, 1 - 1e-9))), shares))

    forbidden = ~inputs.allows(x := located(shares))
    if forbidden.any():
        others = inputs.unit_sample(_CANDIDATES)
        room = np.full(len(others), np.inf)
        for share in shares[~forbidden]:
            room = np.minimum(room, np.linalg.norm(others - share, axis=1))
        for i in np.flatnonzero(forbidden):  # each goes to the allowed point that is furthest from all others
            farthest = others[room.argmax()]
            x[i], room = inputs.quantiles(farthest), np.minimum(room, np.linalg.norm(others - farthest, axis=1))
    return domain.cube_at(x[place.ravel()], cube[:, d:])


def first_meshes(meshes: Meshes, budget: float) -> Tensor:
    """Those made, if they are enough. Or else the coarsest, and two affordable steps finer in each fidelity."""
    domain, k = meshes.domain, len(meshes.axes)
    if len(usable := meshes.usable()) >= _ENOUGH_MESHES:
        return usable
    axes, span = [domain.d + j for j in meshes.axes], domain.log_ranges[meshes.axes].clamp_min(1e-9)

    def ladder(reach: float, steps: tuple[float, ...]) -> Tensor:
        cube = domain.to_cube(domain.cheapest_row()).repeat(1 + k * len(steps), 1)
        cube[1:, axes] -= reach * torch.cat([step * torch.eye(k) for step in steps]).to(cube)
        return domain.runs_at(cube).unique(dim=0)

    reach, least = 1.0, min(1.0, 2 * _LEAST_STEP / float(span.min()))
    while reach > least and meshes.price(ladder(reach, (0.5, 1.0))).sum() > _MESHING_SHARE * budget:
        reach = max(least, _SHRINK * reach)
    for X in (ladder(reach, (0.5, 1.0)), ladder(reach, (0.5,)), ladder(0.0, (0.0,))):
        if meshes.price(X).sum() <= _MOST_SHARE * budget:
            break
    return torch.cat([usable, X[:, meshes.columns]]).unique(dim=0)


def onto_meshes(X: Tensor, meshes: Meshes, chosen: Tensor) -> Tensor:
    """Each row on the nearest of the chosen meshes."""
    X = X.clone()
    X[:, meshes.columns] = chosen[torch.cdist(X[:, meshes.columns].log(), chosen.log()).argmin(1)]
    return X
