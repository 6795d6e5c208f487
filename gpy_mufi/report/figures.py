"""Which plots the report shows, as pictures with captions."""

import base64
import contextlib
import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from gpy_mufi.acquisition.proposal import NothingToProposeError
from gpy_mufi.campaign import Campaign
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.models.base import KrigingModel
from gpy_mufi.report.convergence_plots import plot_convergence, plot_error
from gpy_mufi.report.field_plots import plot_field, plot_field_error
from gpy_mufi.report.plots import plot_criterion, plot_prediction, plot_progress, plot_residuals, plot_sobol

_MOST_SLICES = 12

Picture = dict[str, str]


def _picture(caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Picture:
    figure, image = Figure((5.6, 3.8), layout="constrained"), io.BytesIO()
    plot(*arguments, figure.subplots(), **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return {"caption": caption, "data": base64.b64encode(image.getvalue()).decode()}


def pictures(model: KrigingModel | FieldModel, campaign: Campaign | None, dimensions: list[Any]) -> list[Picture]:
    """`dimensions` holds, for each fidelity, the power that turns it into a cell count, or None."""
    found = _of_field(model) if isinstance(model, FieldModel) else _of_number(model, campaign, dimensions)
    if campaign is None:
        return found
    found.append(
        _picture("The estimated error as the budget was spent.", plot_progress, campaign, output=model.output_name)
    )
    cost, domain = campaign.cost, model.domain
    if isinstance(model, KrigingModel) and domain.d and domain.m and cost is not None and len(campaign.outputs) == 1:
        with contextlib.suppress(NothingToProposeError):
            options = {"levels": campaign.space.levels, "goal": campaign.goal}
            found.append(_picture("Where one more run would help most.", plot_criterion, model, cost, **options))
    return found


def _of_field(model: FieldModel) -> list[Picture]:
    found = [
        _picture("The exact field.", plot_field, model),
        _picture("Its uncertainty.", plot_field, model, uncertainty=True),
    ]
    if model.domain.m:
        found.append(_picture("The error of the finest mesh. Refine at the star.", plot_field_error, model))
    return found


def _of_number(model: KrigingModel, campaign: Campaign | None, dimensions: list[Any]) -> list[Picture]:
    domain, X = model.domain, model.train_inputs[0]
    held = ", with the other inputs at the centre of their ranges" * (domain.d > 1)
    found = [
        _picture(f"The exact solution and its 95% interval{held}.", plot_prediction, model, along=i)
        for i in range(min(domain.d, _MOST_SLICES))
    ]
    if domain.d > 1 and not domain.space.constraints:
        found.append(_picture("Which inputs matter: the Sobol indices of the exact solution.", plot_sobol, model))
    own_levels = {
        column: X[:, column].unique() for column in domain.fidelity_columns
    }  # all that a table shows to exist
    levels = own_levels if campaign is None else campaign.space.levels
    where = ", at the inputs where the error is largest" * bool(domain.d)
    for j, dimension in enumerate(dimensions):
        options = {"fidelity": j, "dimension": dimension}
        caption = f"Convergence, and the extrapolation to a size of 0{where}."
        found.append(_picture(caption, plot_convergence, model, levels=levels, **options))
        found.append(
            _picture("The error against the mesh size. Its slope shows the order.", plot_error, model, **options)
        )
    return [*found, _picture("Each run, predicted from the others.", plot_residuals, model)]
