"""What a covariance term is."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from gpy_mufi.kriging.blocks import Block, Slope, Slopes
from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import Parameter, Values


class Term:
    """One part of the covariance, relative to the process variance. A subclass gives `parameters` and `formula`.

    Attributes:
        parameters: Its own parameters by name, each with its prior, bounds and starts.
        is_error: Whether it vanishes at t = 0.
    """

    parameters: Mapping[str, Parameter]
    is_error = True

    def __init__(self, spec: KernelSpec) -> None:
        self.spec = spec

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        """The term between pairs of rows, `b x c x n1 x n2`. It must be differentiable in the values and the rows."""
        raise NotImplementedError

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, Slopes]:
        """The term on a block of the training covariance, and its derivatives. Values are `b x size x 1 x 1`.

        These come from autograd. A subclass may write them out for speed.
        """
        flat = {name: value.flatten(1) for name, value in values.items()}

        def formula(name: str, value: Tensor) -> Tensor:
            return self.formula(flat | {name: value}, block.pairs)

        def slope(name: str, parameter: Parameter) -> Slope:
            value = flat[name]
            directions = torch.eye(value.shape[1]).to(value)[:, None] * parameter.link.slope(value)
            parts = [torch.autograd.functional.jvp(partial(formula, name), value, step)[1] for step in directions]
            return Slope(name, torch.cat(parts, 1), torch.ones_like(parts[0]))

        def slopes() -> list[Slope]:
            return [slope(name, parameter) for name, parameter in self.parameters.items() if flat[name].numel()]

        return self.formula(flat, block.pairs), slopes

    def adapt_prior(self, theta: Values, centre: Values) -> Tensor | float:
        """For a prior that is not normal: move the `centre` in place, and return what is taken off the log density."""
        return 0.0
