"""The runs that each output's model is fitted to. A run of no use for one output still counts for the others."""

from collections import Counter
from typing import NamedTuple

from gpy_mufi.campaign.common_points import coordinates_of, points_of
from gpy_mufi.campaign.ledger import Ledger, Run, count_distinct
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.fields.interpolation import FieldRuns, on_common_points, typical_mesh
from gpy_mufi.simulators.field import Field
from gpy_mufi.simulators.results import kind_of
from gpy_mufi.tables.layout import list_rows


class TrainingSet(NamedTuple):
    """What one output's model is fitted to.

    Attributes:
        name: The output.
        runs: The runs that it can use.
        left_out: By id, why it cannot use each of the other valid runs.
        field: For a field, its values at the common points.
        obstacle: Why there is no model, or None.
    """

    name: str
    runs: list[Run]
    left_out: dict[int, str]
    field: FieldRuns | None = None
    obstacle: str | None = None

    @property
    def diagnostics(self) -> list[Diagnostic]:
        ids = tuple(sorted(self.left_out))
        if self.obstacle:
            return [Diagnostic("no_model", self.obstacle, ids, self.name, "unreliable")]
        if not ids:
            return []
        message = (
            f"The model of {self.name} is without {list_rows(ids, 'run')}, so there it rests on runs elsewhere. "
            f"{self.left_out[ids[-1]]}"
        )
        return [Diagnostic("missing_output", message, ids, self.name)]


def training_set(ledger: Ledger, name: str) -> TrainingSet:
    runs = [run for run in ledger.with_status("done") if not ledger.why_invalid(run)]
    left_out = {run.id: run.missing[name] for run in runs if name in run.missing}
    runs = [run for run in runs if name in run.outputs]
    field, problems = None, dict[int, str]()
    if any(isinstance(run.outputs[name], Field) for run in runs):
        try:
            field, problems = _on_common_points(name, runs, left_out, ledger)
        except ValueError as error:  # past the limit on size
            return TrainingSet(name, [], left_out, obstacle=f"{name} has no model. {error}")
    left_out |= problems
    runs = [run for run in runs if run.id not in left_out]
    # A few runs that do not cover the common points are damaged. If as many do not as do, the geometry moves.
    if count_distinct(runs) >= 2 and len(problems) < len(runs):
        return TrainingSet(name, runs, left_out, field)
    reason = list(left_out.values())[-1] if left_out else "It needs two distinct runs that are valid."
    obstacle = (
        f"{name} has no model, as only {len(runs)} of {len(ledger.with_status('done'))} runs can be used. {reason}"
    )
    return TrainingSet(name, runs, left_out, obstacle=obstacle)


def _on_common_points(
    name: str, runs: list[Run], left_out: dict[int, str], ledger: Ledger
) -> tuple[FieldRuns | None, dict[int, str]]:
    """The field of the runs that agree in kind and region, and why the others do not. Lost ones join `left_out`."""
    kinds = {}
    for run in runs:
        try:
            kinds[run.id] = kind_of(run.outputs[name])
        except ValueError as error:
            left_out[run.id] = str(error)
    if not kinds:
        return None, {}
    ((usual, _),) = Counter(kinds.values()).most_common(1)
    problems = {i: f"In run {i} it is {kind}, but in most {usual}." for i, kind in kinds.items() if kind != usual}
    runs = [run for run in runs if kinds.get(run.id) == usual]
    fields = [run.outputs[name] for run in runs]
    if not isinstance(fields[0], Field):
        return None, problems
    axes, chosen = ledger.axes.get(name, ()), ledger.common_points.get(name)
    meshes = None if fields[0].coordinates is None else [coordinates_of(field, axes) for field in fields]
    at = points_of(chosen) if chosen else typical_mesh(meshes) if meshes else None
    by_row: dict[int, str] = {}
    names = [f"run {run.id}" for run in runs]
    found = on_common_points([field.values for field in fields], meshes, at, names, problems=by_row)
    if chosen:
        by_row = {row: f"{why} Its points are now those of common_points.{name}." for row, why in by_row.items()}
    if found.points is not None and found.points.shape[1] == len(axes):
        found = found._replace(axes=axes)
    return found, problems | {runs[row].id: reason for row, reason in by_row.items()}


def invalid_run_diagnostics(ledger: Ledger) -> list[Diagnostic]:
    """Name the runs that were done before a setting ruled them out."""
    reasons = {run.id: reason for run in ledger.with_status("done") if (reason := ledger.why_invalid(run))}
    if not reasons:
        return []
    ids = tuple(reasons)
    message = (
        f"The models are without {list_rows(ids, 'run')}, which today's settings would not take as valid. "
        f"In run {ids[0]}, {reasons[ids[0]]}"
    )
    return [Diagnostic("invalid_runs", message, ids)]
