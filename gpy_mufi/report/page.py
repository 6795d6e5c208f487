"""The report: one HTML page that needs no other file and runs no script."""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from gpy_mufi import __version__
from gpy_mufi.campaign import Campaign
from gpy_mufi.campaign.status import Status, run_columns
from gpy_mufi.diagnostics import Diagnostic, Remedies, describe_all
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.models.outputs import output_models
from gpy_mufi.report import facts
from gpy_mufi.report.figures import pictures
from gpy_mufi.report.results import prediction_columns, spread_of_inputs, training_columns

# A page is read away from the program that made it, so its remedies name no function and no flag.
_REMEDIES: Remedies = {
    "outlier": "Check that run, and correct it, withdraw it, or mark it as trusted.",
    "conflicting_repeats": "If the solver is noisy, have the noise learned. Otherwise withdraw the wrong runs.",
    "log_scale": "Have it learned on a log scale.",
    "simulator_changed": "Withdraw the runs of one of them.",
}


def write_report(
    source: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    units: Mapping[str, str] | None = None,
    notes: Sequence[str] = (),
    dimension: int | None = None,
) -> None:
    """Write a page with the answer, any warnings, the checks on the fit, the plots and the runs.

    Args:
        source: A `Campaign`, a fitted model, or a list of models.
        path: The HTML file. Another kind of file is never overwritten.
        title: By default the outputs' names.
        units: By the name of an output.
        notes: Further warnings to show at the top.
        dimension: Says that the first fidelity came from a cell count N, as N^(-1/dimension). The page then shows N.
    """
    path, campaign = Path(path), source if isinstance(source, Campaign) else None
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{path} exists and is no web page, so it is left as it is. Name a file such as report.html.")
    models, status = (
        (output_models(source), None) if campaign is None else (output_models(campaign.model), campaign.status())
    )
    domain = models[0].domain
    specs = [{}] * domain.m if campaign is None else campaign.space.fidelity_specs.values()
    dimensions = [dimension if dimension and j == 0 else 1 if "cells" in spec else None for j, spec in enumerate(specs)]
    sections = [_section(m, campaign, status, (units or {}).get(m.output_name, ""), dimensions) for m in models]

    diagnostics = [diagnostic for section in sections for diagnostic in section["alerts"]]
    if status:
        diagnostics += status.diagnostics
    if status and status.failed:
        message = f"{status.failed} runs failed. Near them the answer rests on runs elsewhere."
        diagnostics.append(Diagnostic("failed_runs", message))
    alerts = [*describe_all(diagnostics, _REMEDIES), *notes]
    runs = training_columns(models) if campaign is None else run_columns(campaign)
    counts = {
        domain.space.names[column]: power
        for column, power in zip(domain.fidelity_columns, dimensions, strict=True)
        if power
    }
    page = _render(
        title=title or ", ".join(section["name"] for section in sections),
        made=f"gpy-mufi {__version__}, {date.today()}",
        answer=status and status.answer,
        alerts=list(dict.fromkeys(alerts)),
        study=campaign and status and facts.study(campaign, status),
        sections=sections,
        runs=_table(_with_cells(runs, counts)),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8", errors="replace")


def _render(**parts: Any) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["cell"] = _cell
    template = files("gpy_mufi.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(**parts)


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, bool):
        return "yes" if value else ""
    return f"{value:.8g}" if isinstance(value, float) else value


def _table(columns: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    return {"header": list(columns), "rows": list(zip(*columns.values(), strict=True))}


def _with_cells(columns: Mapping[str, Any], dimensions: Mapping[str, int]) -> dict[str, Any]:
    """The runs' columns, with the cell counts after each fidelity that came from them."""
    joined = {}
    for name, column in columns.items():
        joined[name] = column
        if name in dimensions:
            label = "cells" if len(dimensions) == 1 and "cells" not in columns else f"cells of {name}"
            joined[label] = [round(h ** -dimensions[name]) if h else None for h in column]
    return joined


def _section(model: Any, campaign: Campaign | None, status: Status | None, unit: str, dimensions: list[Any]) -> Any:
    summary = model.summary()
    section = {
        "name": summary.output,
        "answer": facts.headline(model, summary, unit),
        "alerts": list(summary.diagnostics),
        "facts": summary.findings(),
        "details": summary.details(),
        "figures": pictures(model, campaign, dimensions),
        "grid_study": None,
        "predictions": None,
    }
    if isinstance(model, FieldModel):
        section["facts"] += facts.where_to_refine(model)
        return section
    checks, alerts = facts.checks(model)
    section["facts"] += facts.richardson_facts(model, summary.rmse) + checks
    section["alerts"] += alerts
    if campaign and status:
        section["facts"] += facts.one_mesh(model, summary, campaign, status)
    if model.domain.d:
        section["predictions"] = _table(prediction_columns(model, spread_of_inputs(model, 21)))
    elif dimensions:
        section["grid_study"] = facts.celik_table(model, dimensions[0])
    return section
