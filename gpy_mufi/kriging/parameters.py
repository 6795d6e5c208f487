"""Named hyperparameters, and their positions in the unconstrained vector `theta` that is optimised."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

Values = Mapping[str, Tensor]  # each parameter's `b x size` values, for a batch of `b` vectors `theta`


class Link(NamedTuple):
    """The map from an entry of `theta` to a parameter's value, and its derivative as a function of that value."""

    value: Callable[[Tensor], Tensor]
    derivative: Callable[[Tensor], Tensor]


LOG = Link(torch.exp, torch.clone)
LOG1P = Link(torch.expm1, lambda value: 1 + value)
LOGIT = Link(torch.sigmoid, lambda value: value * (1 - value))
IDENTITY = Link(torch.clone, torch.ones_like)

LENGTHSCALE_BOUNDS = (math.log(0.01), math.log(300.0))  # in widths of the box: from unresolved to no effect at all


@dataclass(frozen=True)
class Parameter:
    """A hyperparameter's prior, bounds and starting values. All numbers are on the scale of `theta`.

    Attributes:
        size: The number of its entries, or `"input"` or `"fidelity"` for one entry for each of those.
        centre: The mean of its normal prior.
        width: The standard deviation of that prior.
        bounds: The interval in which it is optimised.
        anchor: The name of another parameter, if the prior is on the difference from that one.
        link: The map from `theta` to its value.
        starts: Its offset from the default start, for each named start of the optimiser.
        single_level: For a fidelity's parameter, its value if the runs have only one level. None for the default start.
        shared: Whether it has one value in all hyperparameter samples. The criterion's closed form needs this of the
            exact solution's parameters.
    """

    size: int | Literal["input", "fidelity"]
    centre: float
    width: float
    bounds: tuple[float, float]
    anchor: str | None = None
    link: Link = LOG
    starts: Mapping[str, float] = field(default_factory=dict)
    single_level: float | None = None
    shared: bool = False


class Layout:
    """Where each parameter lies in `theta`, for `d` inputs and `m` fidelities. `layout[name]` is its slice."""

    def __init__(self, parameters: Mapping[str, Parameter], d: int, m: int) -> None:
        self.parameters = dict(parameters)
        counts: dict[int | str, int] = {"input": d, "fidelity": m}
        self.sizes = {name: int(counts.get(p.size, p.size)) for name, p in parameters.items()}
        self._slices: dict[str, slice] = {}
        self.size = 0
        for name, size in self.sizes.items():
            self._slices[name] = slice(self.size, self.size + size)
            self.size += size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __contains__(self, name: str) -> bool:
        return name in self._slices

    def names_per(self, size: Literal["input", "fidelity"]) -> list[str]:
        """The names of the parameters that have an entry for each input, or for each fidelity."""
        return [name for name, parameter in self.parameters.items() if parameter.size == size]

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        """Views of the entries of `... x size` vectors, by name."""
        return dict(zip(self.sizes, theta.split(list(self.sizes.values()), -1), strict=True))

    def vector(self, entries: Mapping[str, Tensor | ArrayLike], like: Tensor, default: float = 0.0) -> Tensor:
        """A vector from its entries by name. Names that this layout lacks are ignored."""
        theta = like.new_full((self.size,), default)
        for name in entries.keys() & self._slices.keys():
            theta[self[name]] = torch.as_tensor(entries[name], dtype=like.dtype, device=like.device).flatten()
        return theta

    def values(self, theta: Tensor) -> dict[str, Tensor]:
        """The parameters' values by name, from `b x size` vectors `theta`."""
        return {name: self.parameters[name].link.value(part) for name, part in self.split(theta).items()}
