"""The exact solution of a field: a value and an error bar at each of its points."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpy_mufi.diagnostics import Diagnostic, describe_all
from gpy_mufi.fields import alignment, components, convergence, smoothing
from gpy_mufi.fields.components import AVERAGING_POINTS
from gpy_mufi.fields.interpolation import NEIGHBOURS
from gpy_mufi.inference.structure import FitState
from gpy_mufi.models.arrays import Data
from gpy_mufi.models.diagnostics import REMEDIES
from gpy_mufi.models.distribution import Prediction
from gpy_mufi.models.outputs import OutputModel
from gpy_mufi.models.summary import Summary
from gpy_mufi.models.surrogate import Surrogate
from gpy_mufi.models.validation import Validation, finest_runs

_IN_CRITERION = 0.9  # the groups that hold this fraction of the error choose the next run
_PROBES = 32  # inputs at which whole fields are compared: enough for an average
_MANY_POINTS = 20_000  # from which a quarter as many keep the memory below that of the runs
_ARRAYS = ("centre", "scores", "patterns", "shapes", "edges")
# Those that a model may lack. Release 0.2.0 had only the first.
_OPTIONAL_ARRAYS = (
    "points",
    "position_scale",
    "series",
    "noise",
    "interpolation_variance",
    "orders",
    "unconverged_change",
    "outlier_residuals",
)


class FieldState(NamedTuple):
    """Where the fit of each group ended, and whether the field was aligned, for a warm start."""

    groups: Sequence[FitState | None]
    aligned: bool = False

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], searches: bool = False) -> Self:
        """The inverse of `FieldModel.fit_state_json`. If the fit `searches`, the states are only candidates."""
        states = [FitState.from_json(group) for group in stored["groups"]]
        return cls([state._replace(searched=0) if searches else state for state in states], "aligned" in stored)


class FieldModel(torch.nn.Module, OutputModel):
    """The model of a field, which `fit_field` returns.

    The runs' fields are rotated to their principal components, `field = centre + scores @ patterns`. None is dropped,
    because the discretisation error lies in the small ones. Up to three components have a `Surrogate` each, and the
    others share one. Each point's variance is a group's, scaled by that point's own residuals. To that are added the
    errors of the interpolation, and allowances for slow points, diverging points and outliers that may be right.

    If the field is `aligned`, the components are those of curves: `k` below is then twice a curve's points, except in
    `points`, `interpolation_variance` and `unconverged_change`.

    Attributes:
        groups: The `Surrogate` of each group of components.
        points: The `k x dim` common points, or None if the runs came without coordinates.
        axes: The names of the coordinates, if they are known.
        centre: The mean field, `k`.
        scores: `n x r`, for `r` components.
        patterns: `r x k`.
        edges: The first component of each group, and last `r`.
        shapes: For each group, the ratio of each point's variance to the group's.
        position_scale: For an aligned field, the factor on the positions in a curve.
        series: For each group, the `n` numbers that its `Surrogate` is a model of.
        noise: The variances that poor interpolation adds to the `n` runs.
        interpolation_variance: The variance that interpolation adds to a prediction, `k`.
        orders: If some points converge slowly, each point's observed order in each fidelity, `m x k`.
        unconverged_change: How far each point that does not converge has moved, and 0 for the others.
        outlier_residuals: For each outlier, the `k` residuals for which the intervals allow.

    Args:
        groups, axes: As above.
        arrays: The other attributes by name. Those after `shapes` may be left out.

    Example:
        >>> import numpy as np
        >>> from gpy_mufi import fit_field
        >>> h, s = np.array([[0.4], [0.2], [0.1], [0.05]]), np.linspace(0, 1, 11)
        >>> model = fit_field(h, np.sin(s) + h**2 * s)  # the error grows along the field
        >>> model.predict().std.shape
        torch.Size([1, 11])
        >>> model.place(int(model.discretisation_error().argmax()))
        'point 10'
    """

    is_field = True
    points: Tensor | None
    centre: Tensor
    scores: Tensor
    patterns: Tensor
    shapes: Tensor
    edges: Tensor
    position_scale: Tensor | None
    series: Tensor | None
    noise: Tensor | None
    interpolation_variance: Tensor | None
    orders: Tensor | None
    unconverged_change: Tensor | None
    outlier_residuals: Tensor | None
    groups: Any
    axes: Sequence[str] = ()

    def __init__(
        self, groups: Sequence[Surrogate], arrays: Mapping[str, Tensor | None], axes: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.groups = torch.nn.ModuleList(groups)
        self.output_name, self.domain, self.axes = groups[0].output_name, groups[0].domain, list(axes)
        for name, array in (dict.fromkeys(_OPTIONAL_ARRAYS) | dict(arrays)).items():
            self.register_buffer(name, array)
        self._weigh_groups()

    def _weigh_groups(self) -> None:
        """Make the field count in the criterion as one standardised output."""
        field_variance = float((self.scores.square().mean(0) * self.patterns.norm(dim=1) ** 2).sum()) / len(self.centre)
        for group, ratios in zip(self.groups, self.shapes, strict=True):
            group.importance = float(ratios.mean() * group.output_scale**2) / max(field_variance, 1e-300)

    @torch.no_grad()
    def count_local_errors(self, values: Tensor, errors: Tensor | None = None) -> None:
        """Complete a fit with what differs from point to point, given the runs' `values` and `errors` at the points."""
        runs, probes, kept = self._runs, self._probes, self.groups[0].kept_rows()
        if errors is not None and self.points is not None:
            self._remove_nodal_noise(self.points)
        self.orders = convergence.observed_orders(self._fitted, runs, probes)
        change = convergence.unconverged_change_of_runs(values, kept, runs, probes)
        if not self.aligned:  # a curve's points all slide when one value grows
            change = change.maximum(convergence.unconverged_change(self._fitted, runs, probes, self.centre))
        self.unconverged_change = change
        if errors is not None and self.aligned:  # a curve is not interpolated, but it is no finer than the finest run
            self.interpolation_variance = errors[kept][runs[:, self.domain.d :].prod(1).argmin()] ** 2
        elif errors is not None:
            weights = probes.new_zeros(len(probes), len(kept))
            weights[:, kept] = components.kriging_weights(self.groups[-1], pad(probes, (0, self.domain.m)))
            self.interpolation_variance = (weights @ errors).square().mean(0)

    def _remove_nodal_noise(self, points: Tensor) -> None:
        """Smooth the components, and with them the runs as the model holds them. A mesh on a line has no such noise."""
        if len(points) < 2 * NEIGHBOURS.get(points.shape[1], math.inf) or not self.domain.m:
            return
        roughness, shares = smoothing.Roughness(points), torch.zeros_like(self.centre)
        mean, variance = self._moments(pad(self._probes, (0, self.domain.m)))
        for _, _, fields in convergence.fields_at_levels(self._fitted, self._runs, self._probes):
            finest, coarser = map(roughness, itertools.islice(fields, 2))
            shares = shares.maximum(smoothing.noise_shares(finest, coarser, roughness(mean), variance.mean(0)))
        for rows in (self.centre[None], *self.patterns.split(_PROBES)):
            rows.sub_(shares * roughness(rows))

    @property
    def num_points(self) -> int:
        """The number of common points."""
        return len(self.centre if self.points is None else self.points)

    @property
    def aligned(self) -> bool:
        """Whether the runs were aligned before they were reduced."""
        return self.position_scale is not None

    @property
    def deterministic(self) -> bool:
        return self.noise is not None or self.groups[0].deterministic  # that noise is not the solver's

    @property
    def train_rows(self) -> Tensor:
        return self.groups[0].train_rows

    @property
    def outliers(self) -> list[int]:
        return self.groups[0].outliers

    @property
    def _runs(self) -> Tensor:
        """The scaled rows of the runs that are kept."""
        return self.groups[0].process().posterior.runs.z

    @property
    def _probes(self) -> Tensor:
        """Scaled inputs to average over."""
        count = _PROBES if len(self.centre) < _MANY_POINTS else _PROBES // 4
        return self.domain.exact_rows(self.domain.sample(count if self.domain.d else 1))[:, : self.domain.d]

    def _fitted(self, z: Tensor) -> Tensor:
        """What the components give at scaled rows."""
        scores = components.predicted_scores(self.groups, self.edges.tolist(), self.scores, z)
        return torch.addmm(self.centre, scores, self.patterns)

    def _at_points(self, mean: Tensor, variance: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean and variance at the common points, from those of what the components give."""
        variance = torch.zeros_like(mean) if variance is None else variance
        if self.position_scale is None or self.points is None:
            return mean, variance
        return alignment.from_curves(mean, variance, float(self.position_scale), self.points)

    def _moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at scaled rows."""
        mean, last = self._fitted(z), self.groups[-1]
        variances = torch.stack([group.process().moments(z)[1] * group.output_scale**2 for group in self.groups], 1)
        variance = variances @ self.shapes
        if self.outlier_residuals is not None:  # which lie where they were seen, and not as the last group's errors do
            in_group = (last.outlier_residuals[:, None] * last.output_scale) ** 2 * self.shapes[-1]
            variance = (variance + last.outlier_shares(z) @ (self.outlier_residuals**2 - in_group)).clamp_min(0)
        if self.orders is not None:
            shift, extra = convergence.slow_allowance(self._fitted, self._runs, self.orders, z, mean)
            variance = variance + extra
            if self.aligned:  # its slow points are the edges of a front. Other fields gain nothing by the shift
                mean = mean + shift
        mean, variance = self._at_points(mean, variance)
        if (change := self._unconverged_change()).any():
            d = self.domain.d
            variance = variance + (z[:, d:] < self._runs[:, d:].amin(0)).any(1, keepdim=True) * change**2
        return mean, variance if self.interpolation_variance is None else variance + self.interpolation_variance

    def predict(self, x: Data | None = None, t: Data | None = None) -> Prediction:
        """The field at `n` inputs, as `(mean, std)`, each `n x k`. The arguments are those of `Surrogate.predict`."""
        mean, variance = self._moments(self.domain(self.domain.prediction_rows(x, t)))
        return Prediction(mean, variance.sqrt())

    def _observed(self) -> Tensor:
        """The runs that are kept, as the components hold them."""
        return torch.addmm(self.centre, self.scores[self.groups[0].kept_rows()], self.patterns)

    def _validation(self, X: Tensor, observed: Tensor, mean: Tensor, variance: Tensor) -> Validation:
        """A value that is the same in all runs, as on a boundary, is predicted but for rounding."""
        observed = self._at_points(observed)[0]
        rounding = components.RELATIVE_ROUNDING * observed.abs().max().clamp_min(1e-300)
        return Validation(X, observed, mean, variance.sqrt().clamp_min(rounding))

    @torch.no_grad()
    def leave_one_out(self) -> Validation:
        """Each run's field as predicted from the others, with the same fit and components. Outliers are left out.

        The runs are as the model holds them: at the common points, and without their nodal noise.
        """
        kept, residuals, variances = self.groups[0].kept_rows(), [], []
        parts = self.scores[kept].tensor_split(self.edges[1:-1].tolist(), 1)
        for group, scores in zip(self.groups, parts, strict=True):
            posterior = group.process().posterior
            precision = posterior.kriging.precision()
            of_samples = precision @ scores / precision.diagonal(dim1=1, dim2=2).clamp_min(1e-300)[..., None]
            residuals.append(torch.tensordot(posterior.weights, of_samples, 1))
            variances.append(posterior.leave_one_out()[1] * group.output_scale**2)
        observed, variance = self._observed(), torch.stack(variances, 1) @ self.shapes
        moments = self._at_points(observed - torch.cat(residuals, 1) @ self.patterns, variance)
        return self._validation(self.train_rows[kept], observed, *moments)

    @torch.no_grad()
    def hold_out_finest(self) -> Validation:
        """The finest runs' fields as predicted by a new fit to the rest. This tests the extrapolation itself."""
        X, observed = self.train_rows[self.groups[0].kept_rows()], self._observed()
        held_out, template = finest_runs(self.domain.sizes(X)), copy.deepcopy(self.groups[0])
        components.set_runs(template, X[~held_out], observed[~held_out, 0])
        template.trusted = range(int((~held_out).sum()))
        groups, arrays = components.fit_components(observed[~held_out], template)
        rest = FieldModel(groups, arrays | {"points": self.points, "position_scale": self.position_scale}).eval()
        rest.count_local_errors(self._at_points(observed[~held_out])[0])
        rest.interpolation_variance = self.interpolation_variance
        finest = X[held_out]
        mean, std = rest.predict(finest[:, self.domain.input_columns], finest[:, self.domain.fidelity_columns])
        return self._validation(finest, observed[held_out], mean, std**2)

    @torch.no_grad()
    def discretisation_error(self, t: Data | None = None) -> Tensor:
        """The root mean square over the inputs of each point's error at fidelities `t`, by default the finest run's."""
        if t is None:
            t = self.domain.finest_fidelities(self.train_rows)[None]
        x = self.domain.sample(_PROBES)
        return (self.predict(x, t).mean - self.predict(x).mean).square().mean(0).sqrt()

    @torch.no_grad()
    def _mean_squared_errors(self) -> Tensor:
        """Each group's contribution to the estimated mean squared error at t = 0."""
        x = self.domain.sample(AVERAGING_POINTS)
        return torch.stack([group.predict(x).std.square().mean() for group in self.groups]) * self.shapes.mean(1)

    @property
    @torch.no_grad()
    def rmse(self) -> float:
        """The estimated RMSE at t = 0, over the inputs and the points."""
        z = self.domain.exact_rows(self.domain.sample(AVERAGING_POINTS if self.domain.d else 1))
        return math.sqrt(sum(float(self._moments(rows)[1].mean(1).sum()) for rows in z.split(_PROBES)) / len(z))

    @property
    def components(self) -> list[Surrogate]:
        """The groups that hold most of the estimated error, which are those that the criterion counts."""
        errors, ranking = self._mean_squared_errors().sort(descending=True)
        count = int((errors.cumsum(0) < _IN_CRITERION * errors.sum()).sum()) + 1
        return [self.groups[int(i)] for i in ranking[:count]]

    @property
    def leading(self) -> Surrogate:
        """The group that holds most of the discretisation error, whose order is reported as the field's."""
        errors = [group.summary().discretisation_error ** 2 for group in self.groups]
        return self.groups[int((self.shapes.new_tensor(errors) * self.shapes.mean(1)).argmax())]

    def summary(self) -> Summary:
        """As `Surrogate.summary`, with the errors averaged over the points."""
        diagnostics = self.diagnostics
        return replace(
            self.leading.summary(),
            rmse=self.rmse,
            discretisation_error=float(self.discretisation_error().square().mean().sqrt()),
            noise=0.0,
            diagnostics=diagnostics,
            warnings=describe_all(diagnostics, REMEDIES),
        )

    def place(self, index: int) -> str:
        """A point's coordinates as text, or its index if there are none."""
        if self.points is None:
            return f"point {index}"
        numbers = [f"{x:.4g}" for x in self.points[index].tolist()]
        return ", ".join(map(" = ".join, zip(self.axes, numbers, strict=True)) if self.axes else numbers)

    @property
    def convergence_diagnostics(self) -> list[Diagnostic]:
        return list(dict.fromkeys(found for group in self.groups for found in group.convergence_diagnostics))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        diagnostics, name, last = self.convergence_diagnostics, self.output_name, self.groups[-1]
        changes = self._unconverged_change()
        if changes.any():
            message = (
                f"{name} shows no convergence at {int(changes.count_nonzero())} of its points, most of all at "
                f"{self.place(int(changes.argmax()))}, so it is a guess there. Look for a singularity or a jump."
            )
            diagnostics.append(Diagnostic("diverging_points", message, output=name))
        shares = last.outlier_shares(self.domain(self.train_rows[self.outliers])).diagonal()
        for row, share in zip(self.outliers, shares, strict=True):
            message = f"The field {name} of {last.run_name(row)} is left out as an outlier: the other runs disagree."
            if share:
                message += " No run is close and fine enough to refute it, so the intervals allow for a true feature."
            diagnostics.append(Diagnostic("outlier", message, (last.run_id(row),), name))
        return diagnostics

    def _unconverged_change(self) -> Tensor:
        if self.unconverged_change is not None:
            return self.unconverged_change
        if self.domain.d or self.domain.m != 1:
            return self.centre.new_zeros(self.num_points)
        return convergence.change_in_series(self._runs[:, 0], self._observed())

    def fit_states(self) -> list[FitState | None]:
        """Where each group's fit ended."""
        return [group.fit_state() for group in self.groups]

    def fit_state(self) -> FieldState:
        """Where the fit ended, for a warm start."""
        return FieldState(self.fit_states(), self.aligned)

    def fit_state_json(self) -> dict[str, Any]:
        """The `fit_state`, as a journal stores it."""
        aligned = {"aligned": True} if self.aligned else {}
        return {"groups": [group.fit_state_json() for group in self.groups], **aligned}

    def description(self) -> dict[str, Any]:
        groups, arrays = [group.description() for group in self.groups], dict(self.named_buffers(recurse=False))
        return {"class": "FieldModel", "groups": groups, "arrays": arrays, "axes": list(self.axes)}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        groups = [cls.rebuilt(group) for group in description["groups"]]
        return cls(groups, description["arrays"], description.get("axes", ())).eval()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        """Another fit to the same runs may have other groups and arrays. A group's own state lacks its runs."""
        if all(prefix + name in state_dict for name in _ARRAYS):
            if len(state_dict[prefix + "scores"]) != len(self.scores):
                raise ValueError("The state is of a field with another number of runs. Build this with the same runs.")
            for name in (*_ARRAYS, *_OPTIONAL_ARRAYS):
                array = state_dict.get(prefix + name)
                setattr(self, name, None if array is None else array.to(self.train_rows.device, copy=True))
            parts = [slice(*ends) for ends in itertools.pairwise(self.edges.tolist())]
            self.groups = torch.nn.ModuleList([self.groups[0], *(copy.deepcopy(self.groups[0]) for _ in parts[1:])])
            for i, (group, part) in enumerate(zip(self.groups, parts, strict=True)):
                y = components.series_of(self.scores[:, part], self.patterns[part], self.domain.d > 0)
                y = y if self.series is None else self.series[i]
                components.set_runs(group, self.train_rows, y, self.noise)
                group.output_scale = state_dict.get(f"{prefix}groups.{i}.output_scale", group.output_scale).clone()
            self._weigh_groups()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _OPTIONAL_ARRAYS:
            self._buffers.setdefault(name, None)
