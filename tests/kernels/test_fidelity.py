import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpy_mufi import LiftedBrownianKernel
from gpy_mufi.kernels import JiKernel, TuoKernel
from gpy_mufi.kernels.fidelity import lifted_brownian, lifted_brownian_variance
from tests.conftest import REFERENCE
from tests.toys import tensor


def build(order, scale=1.0, gamma=0.5, **options):
    kernel = LiftedBrownianKernel(order, **options)
    kernel.scale, kernel.gamma = scale, gamma
    return kernel


def test_every_reference_value():
    for case in REFERENCE["kernel"]:
        K = build(case["order"], case["scale"], case["gamma"])(tensor([case["t1"], case["t2"]])).to_dense().detach()
        assert abs(K[0, 1] - case["expected"]) <= 1e-9 * K[0, 0].sqrt() * K[1, 1].sqrt(), case


def test_gamma_one_half_is_brownian_motion():
    t = torch.rand(6, 1).double()
    torch.testing.assert_close(build(1.5, 2.0)(t).to_dense(), 2 * torch.minimum(t, t.T) ** 3)


@pytest.mark.slow
@given(st.floats(0.01, 0.99), st.lists(st.floats(0.5, 4), min_size=1, max_size=3), st.integers(0, 99))
def test_covariances_are_positive_semi_definite(gamma, order, seed):
    t = torch.rand(12, len(order), dtype=torch.float64, generator=torch.Generator().manual_seed(seed)).round(decimals=1)
    for kernel in (build(order, gamma=gamma), TuoKernel(order), JiKernel(len(order))):
        eigenvalues = torch.linalg.eigvalsh(kernel(t).to_dense())
        assert eigenvalues[0] >= -1e-12 * eigenvalues[-1]
        assert not kernel(t, torch.zeros_like(t)).to_dense().any()


@pytest.mark.parametrize("gamma", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("m", [1, 2])
def test_gradients_are_finite_at_zero_and_at_equal_levels(gamma, m):
    kernel, t = build([2.0] * m, gamma=gamma), tensor([[0, 0], [0.3, 0], [0.3, 0.5], [0.3, 0.5], [1e-8, 1]])[:, :m]
    kernel(t.requires_grad_()).to_dense().sum().backward()
    assert all(part.grad.isfinite().all() for part in (t, *kernel.parameters()))


@pytest.mark.parametrize("gamma", [0.05, 0.5, 0.95])
def test_gradcheck(gamma):
    arguments = [
        0.2 + torch.rand(3, 1, 2),
        0.2 + torch.rand(1, 4, 2),
        tensor([0.5, 2]),
        tensor([2, 1]),
        tensor([gamma]),
    ]
    assert torch.autograd.gradcheck(lifted_brownian, [part.double().requires_grad_() for part in arguments])


def test_batches_and_diagonals():
    t, gammas = torch.rand(2, 5, 1).double(), [0.2, 0.8]
    batched = build(2.0, gamma=gammas, batch_shape=torch.Size([2]))
    expected = torch.stack([build(2.0, gamma=gamma)(part).to_dense() for gamma, part in zip(gammas, t, strict=True)])
    torch.testing.assert_close(batched(t).to_dense(), expected)
    torch.testing.assert_close(batched(t, diag=True), expected.diagonal(dim1=1, dim2=2))


def test_the_tuo_and_ji_kernels_follow_their_definitions():
    t = tensor([[0.2, 0.9], [0.6, 0.4]])
    assert TuoKernel([2, 1])(t).to_dense()[0, 1].item() == pytest.approx(0.2**4 + 0.4**2)
    g = tensor([-0.41, -0.85, -0.52]).exp()
    assert JiKernel(2)(t).to_dense()[0, 1].item() == pytest.approx(float(g[0] - g[1] - g[2] + 1))


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: build(2.0, gamma=1.0), "gamma"),
        (lambda: build(2.0, scale=-1.0), "scale"),
        (lambda: build(0.0), "order"),
        (lambda: build(2.0)(tensor([[-0.1]])).to_dense(), "negative"),
        (lambda: build(2.0)(tensor([[-0.1]]), tensor([[0.1]])).to_dense(), "negative"),
        (lambda: build(2.0)(tensor([[0.1, 0.2]])).to_dense(), "columns"),
    ],
)
def test_bad_input(action, cause):
    with pytest.raises(ValueError, match=cause):
        action()


def test_a_batch_can_be_indexed_before_it_is_evaluated():
    kernel, t = LiftedBrownianKernel([1, 2], batch_shape=torch.Size([2])), torch.rand(4, 2).double()
    kernel.gamma = [0.2, 0.9]
    torch.testing.assert_close(kernel(t)[1].to_dense(), kernel(t).to_dense()[1])


def test_the_variance_follows_its_definition():
    t, scale, order = torch.rand(4, 2).double(), tensor([0.5, 3.0]), tensor([2.0, 1.0])
    expected = ((scale * t ** (2 * order)) ** (1 / 0.3)).sum(-1) ** 0.3
    torch.testing.assert_close(lifted_brownian_variance(t, scale, order, tensor([0.3])), expected)
