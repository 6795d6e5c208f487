"""The Cholesky and QR factorisation on which the likelihood, the posterior and the criterion are built."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular


def robust_cholesky(matrix: Tensor, size: Tensor | None = None) -> tuple[Tensor, float]:
    """A Cholesky factor, and the jitter that it needed relative to `size` (by default the mean diagonal).

    GPyTorch's jitter is absolute, so it would swamp small outputs and do nothing for large ones.
    """
    root, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return root, 0.0
    if size is None:
        size = matrix.diagonal(dim1=-2, dim2=-1).detach().abs().mean(-1).clamp_min(1e-300)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    jitter = torch.zeros_like(failed, dtype=matrix.dtype)
    for exponent in range(-15, 4):
        jitter = torch.where(failed > 0, 10.0**exponent * size, jitter)
        root, failed = torch.linalg.cholesky_ex(matrix + jitter[..., None, None] * identity)
        if not failed.any():
            return root, 10.0**exponent
    raise ValueError("A covariance matrix is not positive definite. Check the kernel and its hyperparameters.")


class Kriging:
    """Generalised least squares for a batch of `b` covariance matrices `K = L Lᵀ` over the same data.

    With the whitened trend `L⁻¹ F = Q U`, everything else is a triangular solve.

    Attributes:
        root: `L`, `b x n x n`.
        span: `Q`, `b x n x p`.
        upper: `U`, `b x p x p`.
        residual: The whitened residuals from the trend, `b x n x 1`.
        coefficients: The trend's estimated coefficients, `b x p x 1`.
    """

    def __init__(self, root: Tensor, basis: Tensor, y: Tensor) -> None:
        self.root = root
        whitened = self.whiten(torch.cat([basis, y.unsqueeze(-1)], -1))
        self.span, self.upper = torch.linalg.qr(whitened[..., :-1])
        projection = self.span.mT @ whitened[..., -1:]
        self.residual = whitened[..., -1:] - self.span @ projection
        self.coefficients = solve_triangular(self.upper, projection, upper=True)

    def whiten(self, columns: Tensor) -> Tensor:
        """`L⁻¹ columns`."""
        return solve_triangular(self.root, columns, upper=False)

    def back_substitute(self, columns: Tensor) -> Tensor:
        """`L⁻ᵀ columns`."""
        return solve_triangular(self.root.mT, columns, upper=True)

    def contrasts(self, columns: Tensor) -> Tensor:
        """`(I − Q Qᵀ) L⁻¹ columns`: the whitened columns, with the trend projected out."""
        whitened = self.whiten(columns)
        return whitened - self.span @ (self.span.mT @ whitened)

    def log_determinant(self) -> Tensor:
        """`log |K| + log |Fᵀ K⁻¹ F|`."""
        pivots = torch.cat([self.root.diagonal(dim1=-2, dim2=-1), self.upper.diagonal(dim1=-2, dim2=-1)], -1)
        return 2 * pivots.abs().log().sum(-1)

    def precision(self) -> Tensor:
        """`P = K⁻¹ − K⁻¹ F (Fᵀ K⁻¹ F)⁻¹ Fᵀ K⁻¹`, the precision of the data once the trend is integrated out."""
        trend = self.back_substitute(self.span)
        # The inverse is symmetric and comes in column order, so its transpose is the same matrix in row order.
        return torch.cholesky_inverse(self.root).mT.baddbmm_(trend, trend.mT, alpha=-1)
