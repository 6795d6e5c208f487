"""Covariance functions, each usable on its own as a GPyTorch kernel."""

from gpy_mufi.kernels.correlation import ProductMaternKernel
from gpy_mufi.kernels.fidelity import JiKernel, LiftedBrownianKernel, TuoKernel

__all__ = ["JiKernel", "LiftedBrownianKernel", "ProductMaternKernel", "TuoKernel"]
