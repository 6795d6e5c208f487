"""Users' arrays and data frames as tensors."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gpy_mufi.checks import check_row_order
from gpy_mufi.spaces.columns import label_index

Array = Tensor | ArrayLike  # a tensor, an array, nested lists or a number
Data = Array | Mapping[str, Array]  # the same, or named columns: a data frame or a dict


def as_float64(name: str, value: Any, device: torch.device | None = None, allow_inf: bool = False) -> Tensor:
    """Convert a tensor, array or nested list to a float64 tensor, and refuse NaN and, unless allowed, infinity."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    try:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    tensor = tensor.to(device=device, dtype=torch.float64)
    is_valid = tensor > -torch.inf if allow_inf else tensor.isfinite()
    if not is_valid.all():
        index = (~torch.atleast_1d(is_valid)).nonzero()[0].tolist()
        raise ValueError(f"{name} holds NaN or infinity, first at index {index}. Remove or correct those entries.")
    return tensor


def as_numpy(name: str, value: Any) -> np.ndarray:
    """`as_float64` as a NumPy array."""
    return as_float64(name, value).detach().cpu().numpy()


def column_names_of(value: Any) -> list[str] | None:
    """The column names of a data frame or a dict, or the name of a series. None unless they are all text."""
    if isinstance(value, Tensor):
        return None
    if isinstance(value, Mapping):
        names = list(value)
    elif hasattr(value, "columns"):
        names = list(value.columns)
    else:
        names = [getattr(value, "name", None)]
    return names if names and all(isinstance(name, str) for name in names) else None


def select_columns(
    argument: str,
    value: Any,
    names: Sequence[str],
    labels: Mapping[str, Sequence[str] | None] | None = None,
    must_match: bool = True,
    allow_inf: bool = False,
) -> Any:
    """The named columns of a data frame or a dict as a matrix. Any other array is returned unchanged.

    Args:
        argument: What error messages call `value`.
        value: In a dict, a single value stands for a whole column.
        names: The columns wanted, in order.
        labels: Those of each categorical column, whose values become their indices.
        must_match: If false, a frame that lacks some of the names is returned unchanged. If true, that is an error,
            unless it lacks all of them, which is a warning.
        allow_inf: Whether a value may be infinite.
    """
    if names and hasattr(value, "iloc") and value.ndim == 1 and set(names) <= set(value.index):
        value = dict(value)  # one row of a frame
    is_dict = isinstance(value, Mapping)
    present = column_names_of(value) if is_dict or hasattr(value, "columns") else None
    if present is None or not names:
        return value
    if missing := [name for name in names if name not in present]:
        if not is_dict and not must_match:
            return value
        if not is_dict and missing == list(names):
            warnings.warn(f"{argument} has no column {', '.join(names)}, so its own are taken in order.", stacklevel=4)
            return value
        raise ValueError(
            f"{argument} lacks {', '.join(missing)}: it has {', '.join(present)}, and needs {', '.join(names)}."
        )
    if is_dict:
        check_row_order({argument: {name: value[name] for name in names}})
    columns = [_column(argument, name, value[name], (labels or {}).get(name), allow_inf) for name in names]
    if len({len(column) for column in columns} - {1}) > 1 or any(column.dim() > 1 for column in columns):
        raise ValueError(f"Give each of {', '.join(names)} in {argument} one value, or as many as the others have.")
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def _column(argument: str, name: str, values: Any, labels: Sequence[str] | None, allow_inf: bool) -> Tensor:
    if labels is None:
        return torch.atleast_1d(as_float64(f"{name} in {argument}", values, allow_inf=allow_inf))
    values = [values] if isinstance(values, str) or not hasattr(values, "__len__") else list(values)
    indices = {value: label_index(name, value, labels) for value in set(values)}
    return torch.tensor([indices[value] for value in values], dtype=torch.float64)
