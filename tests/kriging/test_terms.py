"""Every term's analytic derivatives are those of its formula."""

from functools import partial

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from gpy_mufi.kernels.correlation import FAMILIES
from gpy_mufi.kriging.blocks import Block
from gpy_mufi.kriging.covariance import Covariance, recommended_terms
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.kriging.parameters import Parameter
from gpy_mufi.kriging.term import CustomError, Term, WholeKernel
from tests.toys import tensor


class Drift(Term):
    """A term that has no analytic derivatives."""

    parameters = {"drift": Parameter("fidelity", -4.0, 2.0, (-30.0, 10.0))}  # noqa: RUF012

    def formula(self, values, pairs):
        return pairs.along(lambda t1, t2, drift: (drift**2 * t1 * t2).sum(-1), values["drift"])


TERMS = (*recommended_terms(parts=2, proportional=True), *recommended_terms(parts=2)[:2], Drift)


def random_case(spec, n=7, exponential=True):
    covariance = Covariance(spec, TERMS if spec.m else recommended_terms(parts=2))
    z = torch.rand(n, spec.d + spec.m, dtype=torch.float64)
    z[1, spec.d :], z[2, spec.d :], z[3] = z[0, spec.d :], 0.0, z[4]  # one level, an exact run, a repeat
    centre = covariance.layout.vector({"order": 1, "error_order": 1, "lengthscale": -1}, z)
    theta = centre + 0.3 * torch.randn(2, covariance.layout.size).double()
    if spec.m:
        theta[:, covariance.layout["exponential"]] = exponential * torch.eye(2, spec.m).double()
    return covariance, z, theta


@pytest.mark.parametrize("index", range(len(TERMS)))
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("d", "m"), [(2, 1), (1, 2), (0, 1)])
@pytest.mark.parametrize("exponential", [False, True])
def test_derivatives_match_autograd(index, family, d, m, exponential):
    covariance, z, theta = random_case(KernelSpec(family, d, m), exponential=exponential)
    term, layout, block = covariance.terms[index], covariance.layout, Block(covariance.spec, z, slice(3, 7), True)
    value, lazy = term.with_gradients({name: v[..., None, None] for name, v in layout.values(theta).items()}, block)
    analytic = torch.zeros(2, layout.size, 4, 7, dtype=torch.float64)
    for derivative in lazy():
        scale = 1 if derivative.scale is None else derivative.scale
        analytic[:, layout[derivative.name]] += derivative.parts * derivative.common * scale

    def formula(theta):
        return term.formula(layout.values(theta), block.pairs)

    torch.testing.assert_close(value, formula(theta))
    expected = torch.autograd.functional.jacobian(lambda theta: formula(theta).sum((0, 1)), theta)
    torch.testing.assert_close(analytic, expected.permute(2, 3, 0, 1))


@pytest.mark.parametrize("m", [0, 1, 3])
def test_the_diagonal_and_the_shortcut_over_levels_agree_with_single_entries(m):
    covariance, z, theta = random_case(KernelSpec("matern52", 2, m), n=40)
    z[::2, 2:3] = 0.5  # levels that differ only in the other fidelities
    values, rows = covariance.layout.values(theta), covariance.rows(z[None])
    whole = covariance(values, rows, rows)[:, 0]
    torch.testing.assert_close(covariance.diagonal(values, z), whole.diagonal(dim1=1, dim2=2))
    single = covariance(values, covariance.rows(z[:, None]), covariance.rows(z.flip(0)[:, None]))
    torch.testing.assert_close(single[..., 0, 0], whole.flip(2).diagonal(dim1=1, dim2=2))


def evaluate(covariance, theta, first, second):
    return covariance(covariance.layout.values(theta), covariance.rows(first[None]), covariance.rows(second[None]))[
        0, 0
    ]


@pytest.mark.parametrize("categories", [(), (1,)])
def test_the_recommended_covariance_follows_its_formula(categories):
    covariance = Covariance(KernelSpec("gaussian", 2, 2, categories), recommended_terms(parts=2, proportional=True))
    theta, z = 0.5 * torch.rand(1, covariance.layout.size).double(), torch.rand(4, 4).double()
    theta[:, covariance.layout["exponential"]] = tensor([0.0, 1.0])
    v = {name: value[0] for name, value in covariance.layout.values(theta).items()}
    z[0, 2:], z[1, 1] = 0.0, z[2, 1]
    h, t1, t2 = z[:, None, :2] - z[:, :2], z[:, None, 2:], z[None, :, 2:]
    if categories:
        h[..., 1] = h[..., 1] != 0

    def R(name):
        return torch.exp(-0.5 * (h / v[name]).square().sum(-1))

    def size(t):  # the second fidelity converges exponentially
        return torch.stack([t[..., 0], torch.exp(1 - 1 / t[..., 1])], -1)

    def gains(name):
        return (1 + (v[name] * size(t1) ** v["order"]).sum(-1)) * (1 + (v[name] * size(t2) ** v["order"]).sum(-1))

    solution = R("lengthscale") * gains("ratio") + v["share_2"] * R("lengthscale_2") * gains("ratio_2")
    stretch = torch.exp((z[:, :2] - 0.5) @ v["tilt"])
    stretched = size(stretch[:, None] * z[:, 2:])
    w = (stretched[:, None] * stretched) ** v["order"]
    decay = torch.exp(-v["bend"] * (t1 - t2).square().sum(-1, keepdim=True) / 2)
    smooth = (1 + R("smooth_lengthscale")) / 2 * (v["smooth_scale"] * (w * decay + v["slow"] * w.sqrt())).sum(-1)
    s1, s2 = ((v["error_scale"] * size(t) ** (2 * v["error_order"])) ** (0.5 / v["gamma"]) for t in (t1, t2))
    first, second, increment = (s.norm(dim=-1) ** (2 * v["gamma"]) for s in (s1, s2, s1 - s2))
    rough = R("error_lengthscale") * stretch.outer(stretch) * (first + second - increment) / 2
    expected = solution + smooth + rough
    torch.testing.assert_close(evaluate(covariance, theta, z, z), expected)
    torch.testing.assert_close(evaluate(covariance, theta, z[:1], z), expected[:1])  # the shortcut for exact rows
    assert covariance.has_closed_form


def test_a_users_kernels_become_terms():
    over_t, whole = RBFKernel().double(), MaternKernel().double()
    terms = [partial(CustomError, kernel=over_t), partial(WholeKernel, kernel=whole, variance=tensor(4.0))]
    covariance, z = Covariance(KernelSpec("gaussian", 1, 1), terms), torch.rand(4, 2).double()
    theta = covariance.layout.vector({"custom": 0.3}, z)[None]
    over_t.raw_lengthscale.data.fill_(0.3)
    over_x = torch.exp(-0.5 * (z[:, :1] - z[:, 0]) ** 2)
    expected = over_x * over_t(z[:, 1:]).to_dense() + whole(z).to_dense() / 4
    torch.testing.assert_close(evaluate(covariance, theta, z, z), expected)
    assert not covariance.has_closed_form
