"""A model's or a campaign's results as named columns."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpy_mufi.fields.model import FieldModel
from gpy_mufi.models.base import KrigingModel
from gpy_mufi.models.distribution import Prediction
from gpy_mufi.models.domain import Domain
from gpy_mufi.models.outputs import output_models
from gpy_mufi.models.validation import Validation
from gpy_mufi.problems import Problem
from gpy_mufi.tables import Richardson, richardson


def spread_of_inputs(model: Any, count: int) -> Tensor:
    """Allowed inputs that cover the design space: an even grid for one input, and Sobol points for more."""
    domain = output_models(model)[0].domain
    space = domain.space
    cube = np.linspace(0, 1, count)[:, None] if domain.d == 1 else space.unit_sample(count, uniform=True)
    x = space.from_unit(cube)
    if domain.d:
        x = x[np.sort(np.unique(x, axis=0, return_index=True)[1])]
    return torch.from_numpy(x[space.allows(x)]).to(domain.bounds)


def typical_input(domain: Domain) -> Tensor:
    """The centre of the inputs, or if the constraints forbid that, an allowed point near it."""
    space = domain.space
    cube = np.vstack([np.full((1, domain.d), 0.5), space.unit_sample(256)])
    x = space.quantiles(cube[np.linalg.norm(cube - 0.5, axis=1).argsort()])
    return torch.from_numpy(x[space.allows(x)][0]).to(domain.bounds)


def _statistics(name: str, prediction: Prediction, level: float) -> dict[str, list[float]]:
    values = zip(("mean", "std", "lower", "upper"), (*prediction, *prediction.interval(level)), strict=True)
    return {f"{name}_{kind}": column.flatten().tolist() for kind, column in values}


def _inputs(domain: Domain, x: Tensor) -> dict[str, Any]:
    space = domain.space
    return {
        space.names[i]: list(map(space.columns[i].decode, values))
        for i, values in zip(space.input_columns, x.T.tolist(), strict=True)
    }


def prediction_columns(model: Any, x: Any, t: Any = None, level: float = 0.95) -> dict[str, Any]:
    """The inputs, then each output's `_mean`, `_std`, `_lower` and `_upper`."""
    parts = output_models(model)
    x = parts[0].domain.checked_inputs(x)
    columns = _inputs(parts[0].domain, x)
    for part in parts:
        columns |= _statistics(part.output_name, part.predict(x, t), level)
    return columns


def field_values(model: FieldModel, x: Tensor, t: Any, level: float) -> dict[str, list[float]]:
    """The same four columns for a field, with a row for each input and point."""
    return _statistics(model.output_name, model.predict(x, t), level)


def field_columns(model: FieldModel, x: Tensor, t: Any, level: float) -> dict[str, Any]:
    """Those, after the inputs and the points' coordinates, or their numbers if they have none."""
    count, name = len(model.centre), model.output_name
    if model.points is None:
        places = {f"{name}_point": list(range(count)) * len(x)}
    else:
        places = {f"{name}_{axis}": along.tolist() * len(x) for axis, along in zip("xyz", model.points.T, strict=False)}
    return _inputs(model.domain, x.repeat_interleave(count, 0)) | places | field_values(model, x, t, level)


def training_columns(models: list[Any]) -> dict[str, Any]:
    """The first model's runs, with each number that was learned from the same, and whether any set them aside."""
    domain, X = models[0].domain, models[0].train_rows
    columns = _inputs(domain, X[:, domain.input_columns]) | {
        domain.space.names[j]: X[:, j].tolist() for j in domain.fidelity_columns
    }
    sharing = [model for model in models if model.train_rows.equal(X)]
    for model in (model for model in sharing if isinstance(model, KrigingModel)):
        columns[model.output_name] = model.in_users_units(model.train_targets).tolist()
    aside = {row for model in sharing for row in model.outliers}
    return columns | ({"set aside": [row in aside for row in range(len(X))]} if aside else {})


def kept_left_out(model: KrigingModel) -> Validation:
    """`leave_one_out` without the runs that are set aside."""
    check, kept = model.leave_one_out(), model.kept_rows()
    return Validation(*(part[kept] for part in check))


def grid_series(model: KrigingModel) -> tuple[Tensor, Tensor] | None:
    """The mesh sizes and results of the runs that are kept, if they are a plain series of grids."""
    X, kept = model.train_inputs[0], model.kept_rows()
    if X.shape[1] != 1 or model.domain.d or len(X.unique()) < len(X):
        return None
    return X[kept, 0].cpu(), model.in_users_units(model.train_targets)[kept].cpu()


def classical(model: Any) -> Richardson | None:
    """Richardson's extrapolation, if the runs allow it."""
    series = grid_series(model)
    return None if series is None else richardson(*series)


def classical_columns(model: Any) -> dict[str, Any]:
    """For a mesh-convergence study: each output's order, and Richardson's value, order and GCI or empty cells."""
    columns: dict[str, Any] = {}
    for part in output_models(model):
        name, found, orders = part.output_name, classical(part), part.summary().order
        for fidelity, (mean, std) in orders.items():
            prefix = f"{name}_order" + f"_{fidelity}" * (len(orders) > 1)
            columns |= {
                prefix: [None if math.isnan(mean) else mean],
                f"{prefix}_std": [None if math.isnan(std) else std],
            }
        kinds = {"richardson": "value", "richardson_order": "order", "gci": "gci"}
        columns |= {f"{name}_{kind}": [found and getattr(found, field)] for kind, field in kinds.items()}
    return columns


def true_error(model: KrigingModel, problem: Problem) -> tuple[float, float]:
    """The RMSE against a problem's exact solution, and the share of points where the 95% interval holds it."""
    x = spread_of_inputs(model, 200) if model.domain.is_box else model.domain.sample(200)
    truth = x.new_tensor([problem.exact(**model.domain.space.input_point(row)) for row in x])
    check = Validation(x, truth, *model.predict(x))
    return check.rmse, check.coverage()
