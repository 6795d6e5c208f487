"""Which column is what, and the map from the user's units to the model's."""

import copy
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from torch import Tensor
from torch.quasirandom import SobolEngine

from gpy_mufi.checks import check_size
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.models.arrays import as_float64, by_name, labels_of
from gpy_mufi.spaces.design_space import DesignSpace


def sobol(count: int, dimension: int, like: Tensor, seed: int = 0) -> Tensor:
    """Scrambled Sobol points in the unit cube, which may have no dimensions. The global generator is left alone."""
    if not dimension:
        return like.new_zeros(count, 0)
    return SobolEngine(dimension, scramble=True, seed=seed).draw(count, dtype=torch.float64).to(like)


def column_indices(name: str, features: Sequence[int], width: int) -> list[int]:
    if not isinstance(features, Sequence | np.ndarray | Tensor) or not all(
        not isinstance(i, str | float) and -width <= i < width for i in features
    ):
        raise ValueError(f"{name} must be a list of column indices from 0 to {width - 1}, not {features!r}.")
    indices = [int(i) % width for i in features]
    if len(set(indices)) < len(indices):
        raise ValueError(f"{name} names a column twice: {features!r}.")
    return indices


@lru_cache(maxsize=64)
def _box(inputs: tuple[tuple[str, float, float, bool], ...]) -> DesignSpace:
    return DesignSpace({name: {"bounds": ends, "scale": "log" if log else "linear"} for name, *ends, log in inputs})


class Domain(torch.nn.Module):
    """The box of inputs and fidelities.

    Calling it turns rows in the user's units into rows `z`: first the inputs, on [0, 1], then the fidelities over
    their upper bounds. Fidelities are never shifted, because 0 must stay 0.

    Attributes:
        given_space: What the inputs are, if they are more than a box. It sets their bounds and scales.
        given_names: The columns' names, if the user has any.
    """

    bounds: Tensor
    given_space: DesignSpace | None = None
    given_names: list[str] | None = None

    def __init__(
        self,
        bounds: Any,
        fidelity_features: Sequence[int] | None = None,
        log_features: Sequence[int] = (),
        space: DesignSpace | None = None,
    ) -> None:
        super().__init__()
        bounds = as_float64("bounds", bounds).detach().clone()
        if bounds.dim() != 2 or len(bounds) != 2:
            raise ValueError(f"bounds must be 2 x (d + m), lower row first, but has shape {tuple(bounds.shape)}.")
        width = bounds.shape[1]
        self.fidelities = column_indices(
            "fidelity_features", [-1] if fidelity_features is None else fidelity_features, width
        )
        self.inputs = [i for i in range(width) if i not in self.fidelities]
        self.logs = column_indices("log_features", log_features, width)
        self.d, self.m = len(self.inputs), len(self.fidelities)
        check_size(inputs=self.d, fidelities=self.m)
        if space is not None:
            if len(space.inputs) != self.d:
                raise ValueError(f"inputs describes {len(space.inputs)} columns, but {self.d} are no fidelities.")
            self.given_space, described = space, dict(zip(self.inputs, space.inputs.values(), strict=True))
            self.logs = sorted({*self.logs, *(column for column, one in described.items() if one.log)})
            for column, one in described.items():
                bounds[:, column] = bounds.new_tensor(one.bounds)
        self._check_bounds(bounds)
        self.register_buffer("bounds", bounds)

    def _check_bounds(self, bounds: Tensor) -> None:
        for i, (lower, upper) in enumerate(bounds.T.tolist()):
            if lower > upper:
                raise ValueError(f"The bounds of column {i} are reversed: {lower} > {upper}. Put the lower row first.")
            if i in self.inputs and lower == upper:
                raise ValueError(f"Input column {i} spans only {lower}. Give bounds with some width, or drop it.")
            if i in self.fidelities and (lower < 0 or upper == 0):
                raise ValueError(
                    f"Fidelity column {i} spans {lower} to {upper}. Fidelities are sizes such as a mesh width: "
                    "never negative, and not all 0. Check fidelity_features."
                )
            if i in self.logs and (i in self.fidelities or lower <= 0):
                raise ValueError(f"Column {i} cannot be in log_features: only inputs with positive bounds can.")

    def within(self, bounds: Any) -> "Domain":
        """The same columns in another box."""
        other = copy.deepcopy(self)
        other.bounds = self.checked("bounds", bounds).detach().clone()
        if other.bounds.shape != self.bounds.shape:
            raise ValueError(f"bounds must be 2 x (d + m), lower row first, but has shape {tuple(other.bounds.shape)}.")
        self._check_bounds(other.bounds)
        return other

    def use_transform(self, transform: InputTransform, X: Tensor) -> None:
        """Send the inputs through a BoTorch transform. An affine one changes nothing, as inputs are scaled anyway."""
        if not isinstance(transform, InputTransform):
            raise ValueError(f"input_transform must be one of BoTorch's, such as Log10, not {transform!r}.")
        if not isinstance(transform, AffineInputTransform):
            learned = transform.to(X).train()(X)  # this call is where a transform learns its bounds
            if not learned.shape == transform.eval()(X).shape == X.shape:
                raise ValueError("input_transform must keep the number of rows and columns.")
            self.add_module("transform", transform.eval())

    @property
    def input_transform(self) -> Any:
        return self._modules.get("transform")

    def train(self, mode: bool = True) -> Self:
        return self  # a transform must not learn its bounds again from the points of a prediction

    @property
    def names(self) -> list[str]:
        """By default those of the space, or else `x` and `t`, numbered from 1 where there are several."""
        if self.given_names is not None:
            return self.given_names
        names: dict[int, str] = {}
        for letter, columns in (("x", self.inputs), ("t", self.fidelities)):
            names |= {column: letter + str(i) * (len(columns) > 1) for i, column in enumerate(columns, 1)}
        if self.given_space is not None:
            names |= dict(zip(self.inputs, self.given_space.inputs, strict=True))
        return [names[column] for column in sorted(names)]

    @property
    def space(self) -> DesignSpace:
        if self.given_space is not None:
            return self.given_space
        names, ends = self.names, self.bounds.T.tolist()
        if len(set(names)) < len(names) or not all(names):
            names = [f"x{i + 1}" for i in range(len(names))]
        return _box(tuple((names[i], ends[i][0], ends[i][1], i in self.logs) for i in self.inputs))

    @property
    def is_box(self) -> bool:
        """Whether the inputs count evenly over the model's unit cube."""
        return self.input_transform is None and (self.given_space is None or self.given_space.is_box)

    def kernel_spec(self, family: str) -> KernelSpec:
        inputs = self.given_space.inputs.values() if self.given_space else ()
        return KernelSpec(family, self.d, self.m, tuple(i for i, one in enumerate(inputs) if one.labels))

    def check(self, name: str, X: Tensor) -> None:
        """Refuse rows that the model has no meaning for."""
        if X.dim() < 2 or X.shape[-1] != self.d + self.m:
            raise ValueError(
                f"{name} has shape {tuple(X.shape)}, but needs rows of {self.d + self.m} columns: "
                f"{self.d} inputs and {self.m} fidelities, as in bounds."
            )
        if (X[..., self.fidelities] < 0).any():
            raise ValueError(
                f"{name} has a negative fidelity in columns {self.fidelities}. Fidelities are sizes such as a mesh "
                "width, and 0 is the exact solution. Check fidelity_features."
            )
        if self.logs and (X[..., self.logs] <= 0).any():
            raise ValueError(f"{name} must be positive in the log-scale columns {self.logs}.")

    def _array(self, name: str, value: Any, columns: Sequence[int]) -> Tensor:
        """Some of the columns, from any array, or by name from a data frame or a mapping."""
        if not isinstance(value, Tensor):
            named = self.given_names is not None or self.given_space is not None
            value = by_name(name, value, [self.names[i] for i in columns], self.given_space, must_match=named)
        return as_float64(name, value, self.bounds.device)

    def checked(self, name: str, X: Any) -> Tensor:
        """Full rows as a tensor, after `check`."""
        X = self._array(name, X, range(self.d + self.m))
        self.check(name, X)
        return X

    def points(self, name: str, value: Any) -> Tensor:
        """Inputs (`name` is "x") or fidelities ("t") as a matrix, from a number, a vector or a matrix."""
        columns = self.inputs if name == "x" else self.fidelities
        width, points = len(columns), self._array(name, value, columns)
        if points.dim() == 0:
            points = points.expand(1, width if name == "t" else 1)
        elif points.dim() == 1:
            points = points[:, None] if width == 1 else points[None]
        if points.dim() != 2 or points.shape[1] != width:
            kind = "inputs, without the fidelities" if name == "x" else "fidelities"
            raise ValueError(f"{name} has shape {tuple(points.shape)}, but must be n x {width}: the {kind}.")
        return points

    def joined(self, x: Any, t: Any) -> Tensor:
        """Full rows from users' inputs and fidelities, of which one set may stand for all. By default t is 0."""
        for name in (self.names[j] for j in self.fidelities if t is None and self.names[j] in (labels_of(x) or ())):
            warnings.warn(f"The {name} in x is ignored: predictions are at 0, or at t.", stacklevel=3)
        x = self.points("x", self.bounds.new_zeros(1, 0) if x is None else x)
        t = self.points("t", self.bounds.new_zeros(1, self.m) if t is None else t)
        if len(x) != len(t) and 1 not in (len(x), len(t)):
            raise ValueError(f"x has {len(x)} rows and t has {len(t)}. Give one t, or one for each row of x.")
        return self.checked("(x, t)", self.rows(x, t))

    def _in_log_columns(self, function: Any, X: Tensor) -> Tensor:
        if not self.logs:
            return X
        X = X.clone()
        X[..., self.logs] = function(X[..., self.logs])
        return X

    def _origin_and_unit(self, bounds: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._in_log_columns(torch.log, bounds)
        origin = lower.clone()
        origin[self.fidelities] = 0
        return origin, upper - origin

    @property
    def units(self) -> Tensor:
        """For each column, the length that becomes 1. Log-scale columns count in natural logarithms."""
        return self._origin_and_unit(self._transformed(self.bounds))[1]

    def _transformed(self, X: Tensor) -> Tensor:
        if self.input_transform is None:
            return X
        return self.rows(self.input_transform(X)[..., self.inputs], X[..., self.fidelities])

    def _scaled(self, X: Tensor, bounds: Tensor) -> Tensor:
        origin, unit = self._origin_and_unit(bounds)
        return (self._in_log_columns(torch.log, X) - origin) / unit

    def forward(self, X: Tensor) -> Tensor:
        return self._scaled(self._transformed(X), self._transformed(self.bounds))[..., self.inputs + self.fidelities]

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        """Full rows from `... x d` inputs and `... x m` fidelities, which broadcast. Units are left alone."""
        batch = x.new_zeros(*x.shape[:-1], 1) + t.new_zeros(*t.shape[:-1], 1)
        X, order = torch.cat([x + batch, t + batch], -1), self.inputs + self.fidelities
        return X if order == sorted(order) else X[..., [order.index(column) for column in sorted(order)]]

    def exact_rows(self, x: Tensor) -> Tensor:
        """The scaled rows of the exact solution at inputs in the user's units."""
        return self(self.rows(x, x.new_zeros(self.m)))

    def unit_inputs(self, X: Tensor) -> Tensor:
        """Where the inputs of full rows lie in the box, from 0 to 1."""
        return self._scaled(X, self.bounds)[..., self.inputs]

    def inputs_from_unit(self, unit_x: Tensor) -> Tensor:
        """The inverse of that, for `... x d` points."""
        origin, unit = self._origin_and_unit(self.bounds)
        X = self._in_log_columns(torch.exp, origin + unit * self.rows(unit_x, unit_x.new_zeros(self.m)))
        inside = X.detach().clamp(*self.bounds)  # rounding can step just over a bound
        return (inside + (X - X.detach()))[..., self.inputs]

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Up to `count` inputs that stand for the design space: allowed ones, spread as the inputs' laws are."""
        return torch.from_numpy(self.space.sample(count, seed)).to(self.bounds)

    # The log scales are part of a state, like the bounds, although they are kept as a list.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, columns in (("log_scale", self.logs), ("category", self._category_columns())):
            destination[prefix + name] = torch.tensor([i in columns for i in range(self.d + self.m)])

    def _category_columns(self) -> list[int]:
        return [self.inputs[i] for i in self.kernel_spec("gaussian").categories]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        logs, categories = (state_dict.pop(prefix + name, None) for name in ("log_scale", "category"))
        if categories is not None and categories.nonzero()[:, 0].tolist() != self._category_columns():
            raise ValueError("The state is of a model with other categories. Build the model with the same inputs.")
        if logs is not None:
            self.logs = logs.nonzero()[:, 0].tolist()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
