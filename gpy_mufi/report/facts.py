"""What the report says in words, as pairs of a label and a value."""

import contextlib
import math
from typing import Any

import torch

from gpy_mufi.acquisition.answer import rounded
from gpy_mufi.acquisition.cost import PowerLawCost, cost_of
from gpy_mufi.campaign import Campaign
from gpy_mufi.campaign.status import STOPS, Status
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.models.base import KrigingModel
from gpy_mufi.models.summary import Summary
from gpy_mufi.report.results import classical, grid_series, kept_left_out, spread_of_inputs
from gpy_mufi.spaces.columns import Column
from gpy_mufi.spaces.design_space import describe_point
from gpy_mufi.tables import celik

Facts = list[tuple[str, str]]

_POOR_COVERAGE, _FAR_OFF = 0.7, 3.0  # a check fails if fewer runs are in their intervals, and one is so many stds off
_FURTHEST, _STEPS = 64.0, 12  # errors and costs are extrapolated to meshes so many times finer, in so many halvings
_MOST_LISTED = 8


def headline(model: KrigingModel | FieldModel, summary: Summary, unit: str) -> str:
    """What follows the output's name."""
    if model.convergence_diagnostics:
        return "cannot be told from these runs: see the warning. The figures below are a guess."
    unit, is_field = f" {unit}".rstrip(), isinstance(model, FieldModel)
    prediction = model.predict(spread_of_inputs(model, 16 if is_field else 1024))
    means, stds = prediction.mean.flatten(), prediction.std.flatten()
    if model.domain.d or is_field:
        errors = stds if summary.scale else torch.full_like(stds, summary.rmse)
        low, high = (rounded(float(means[i]), float(errors[i])) for i in (means.argmin(), means.argmax()))
        over = " and ".join(["the field"] * is_field + ["the inputs"] * bool(model.domain.d))
        error = summary.size(summary.rmse) + unit * (not summary.scale)
        return f"runs from about {low} to {high}{unit} over {over}, with an estimated RMSE of {error}."
    mean, low, high = (rounded(float(value), float(stds)) for value in (prediction.mean, *prediction.interval()))
    return f"is {mean}{unit}, and lies between {low} and {high} with 95% probability."


def checks(model: KrigingModel) -> tuple[Facts, list[Diagnostic]]:
    """How well runs are predicted that the fit has not seen, and a warning for each check that fails."""
    made, facts, alerts = {"Each run left out in turn": kept_left_out(model)}, [], []
    with contextlib.suppress(ValueError):  # too few levels
        made["The finest runs hidden, and the rest refitted"] = model.hold_out_finest()
    for label, check in made.items():
        share, count = check.coverage(), len(check.observed)
        facts.append((label, f"RMSE {check.rmse:.2g}; {round(share * count)} of {count} inside the 95% interval"))
        if share < _POOR_COVERAGE and float(check.residuals.abs().max()) > _FAR_OFF:
            message = f"{label}: only {share:.0%} of {model.output_name} is predicted. The intervals may be too narrow."
            alerts.append(Diagnostic("poor_validation", message, output=model.output_name))
    return facts, alerts


def where_to_refine(model: FieldModel) -> Facts:
    if not model.domain.m:
        return []
    error, index = model.discretisation_error().max(0)
    return [("Largest discretisation error on that mesh", f"{error:.2g}, at {model.place(int(index))}")]


def richardson_facts(model: KrigingModel, rmse: float) -> Facts:
    if not (found := classical(model)):
        return []
    return [
        ("Richardson's value, from the three finest grids", rounded(found.value, min(rmse, found.gci))),
        ("Its observed order", f"{found.order:.2f}"),
        ("Grid convergence index", f"± {found.gci:.2g}"),
    ]


def celik_table(model: KrigingModel, dimension: float | None) -> Facts:
    series = grid_series(model)
    if series is None or not (found := celik(*series)):
        return []
    sizes = series[0][series[0] > 0].sort().values[:3].tolist()
    grids = [("Mesh sizes h₁, h₂, h₃", "; ".join(f"{h:.4g}" for h in sizes))]
    if dimension:
        grids = [("Cells N₁, N₂, N₃", "; ".join(f"{round(h**-dimension):,}" for h in sizes))]
    return [
        *grids,
        ("Refinement ratios r₂₁, r₃₂", f"{found.r21:.3f}; {found.r32:.3f}"),
        ("Results φ₁, φ₂, φ₃", f"{found.phi1:.7g}; {found.phi2:.7g}; {found.phi3:.7g}"),
        ("Apparent order p", f"{found.order:.2f}" + ", with oscillating convergence" * found.oscillatory),
        ("Extrapolated value φ ext", f"{found.extrapolated:.7g}"),
        ("Approximate relative error e a", f"{100 * found.approximate_error:.3g}%"),
        ("Extrapolated relative error e ext", f"{100 * found.extrapolated_error:.3g}%"),
        ("Fine-grid convergence index GCI", f"{100 * found.gci:.3g}%"),
    ]


def one_mesh(model: KrigingModel, summary: Summary, campaign: Campaign, status: Status) -> Facts:
    """The cost of the coarsest single mesh whose error alone is within the estimated RMSE, if that can be told."""
    domain, cost = model.domain, campaign.cost
    if cost is None or model.convergence_diagnostics or not domain.m or status.answer is not None or not status.spent:
        return []
    finest, x = model.bounds.new_tensor(list(summary.t.values())), domain.sample(256)
    exact = model.predict(x).mean
    unit = exact if summary.scale == "log" else 1.0

    def enough(log_factor: float) -> bool:
        errors = (model.predict(x, math.exp(log_factor) * finest[None]).mean - exact) / unit
        return float(errors.square().mean().sqrt()) <= summary.rmse

    fine, coarse = -math.log(_FURTHEST), 0.0
    if enough(coarse) or not enough(fine):
        return []
    for _ in range(_STEPS):
        middle = (fine + coarse) / 2
        fine, coarse = (middle, coarse) if enough(middle) else (fine, middle)
    t = math.exp(fine) * finest
    each = float(cost_of(cost, domain, domain.rows(x, t)).mean())
    runs = domain.d + 1  # the fewest that give a slope in each input
    total = (
        f", and {runs} runs at the least" * (runs > 1)
        + f": {_roughly(runs * each / status.spent)} times what was spent"
    )
    mesh = describe_point(dict(zip(summary.t, t.tolist(), strict=True)))
    text = f"{mesh}, at about {_roughly(each)} {status.unit}".rstrip() + " a run" + total
    return [("The same accuracy on one mesh would take", text)] * math.isfinite(each)


def _roughly(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def _describe_input(one: Column) -> str:
    low, high = one.bounds
    if one.labels or "values" in one.spec:
        values = one.labels or [f"{value:g}" for value in one.spec["values"]]
        return ", ".join(values[:_MOST_LISTED]) + ", …" * (len(values) > _MOST_LISTED)
    text = f"{low:.5g} to {high:.5g}" + ", whole numbers" * (one.levels is not None) + ", on a log scale" * one.log
    return text + (
        f"; {one.spec['distribution']}, {one.spec['mean']:g} ± {one.spec['std']:g}"
        if one.distribution is not None
        else ""
    )


def _describe_cost(cost: Any, names: list[str], unit: str) -> str:
    if not isinstance(cost, PowerLawCost):
        return "a function"
    powers = zip(names, cost.exponents * (len(names) // len(cost.exponents)), strict=False)
    law = " × ".join([f"{cost.scale:.3g}", *(f"{name}^−{power:.3g}" for name, power in powers)])
    return (
        f"{cost.overhead:.3g} + " * (cost.overhead > 0)
        + law
        + (" s, learned from the run times" if unit else ", as given")
    )


def study(campaign: Campaign, status: Status) -> Facts:
    """What was run, where, and at what cost."""
    space, runs = campaign.space, [run for run in campaign.runs if run.status == "done"]
    facts = [("Simulator", status.simulator)] if status.simulator else []
    facts += [(f"Input {name}", _describe_input(one)) for name, one in space.inputs.items()]
    facts += [("Constraint", constraint.text) for constraint in space.constraints]
    for name, spec in space.fidelity_specs.items():
        sizes = sorted({run.point[name] for run in runs})
        cells = f", or {round(1 / sizes[-1])} to {round(1 / sizes[0])} cells" * ("cells" in spec)
        facts.append(
            (f"Levels of {name} that were run", f"{len(sizes)}, from {sizes[-1]:.4g} to {sizes[0]:.4g}{cells}")
        )
    aside = sum(run.suspect for run in runs)
    done = f"{status.done} done" + f" ({aside} set aside)" * (aside > 0)
    facts.append(("Runs", f"{done}, {status.failed} failed, {status.pending} pending"))
    unit = "seconds of solver time" if status.unit else "in the units of the given cost"
    facts.append(("Spent", f"{status.spent:.5g} of a budget of {status.budget:.5g} {unit}"))
    if meshing := math.fsum(run.meshing_cost for run in campaign.runs):
        facts.append(("Of that, on meshing", f"{meshing:.5g}"))
    if campaign.cost is not None:
        facts.append(("Cost of a run", _describe_cost(campaign.cost, campaign.fidelities, status.unit)))
    return facts + [("Stopped because", STOPS[reason]) for reason in STOPS if reason == status.stop_reason]
