"""The base class of covariance terms."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from gpy_mufi.kriging.blocks import Block, Derivative, LazyDerivatives
from gpy_mufi.kriging.pairs import KernelSpec, Pairs
from gpy_mufi.kriging.parameters import Parameter, Values


class Term:
    """One term of the covariance, divided by the process variance. A subclass defines `parameters` and `formula`.

    Attributes:
        parameters: Its parameters by name, each with its prior, bounds and starts.
        is_error: Whether it vanishes at t = 0.
    """

    parameters: Mapping[str, Parameter]
    is_error = True

    def __init__(self, spec: KernelSpec) -> None:
        self.spec = spec

    def formula(self, values: Values, pairs: Pairs) -> Tensor:
        """The term between pairs of rows, `b x c x n1 x n2`. It must be differentiable in the values and the rows."""
        raise NotImplementedError

    def with_gradients(self, values: Values, block: Block) -> tuple[Tensor, LazyDerivatives]:
        """The term on a block of the training covariance, and its derivatives. Values are `b x size x 1 x 1`.

        The derivatives come from autograd. A subclass may override this with analytic ones, for speed.
        """
        flat = {name: value.flatten(1) for name, value in values.items()}

        def formula(name: str, value: Tensor) -> Tensor:
            return self.formula(flat | {name: value}, block.pairs)

        def derivative(name: str) -> Derivative:
            value = flat[name]
            directions = torch.eye(value.shape[1]).to(value)[:, None] * self.parameters[name].link.derivative(value)
            parts = [torch.autograd.functional.jvp(partial(formula, name), value, step)[1] for step in directions]
            return Derivative(name, torch.cat(parts, 1), torch.ones_like(parts[0]))

        names = [name for name in self.parameters if flat[name].numel()]
        return self.formula(flat, block.pairs), lambda: [derivative(name) for name in names]

    def adapt_prior(self, theta: Values, centre: Values) -> Tensor | float:
        """For a prior that is a mixture: set `centre` in place to the mean at `theta`, and return a log penalty."""
        return 0.0
