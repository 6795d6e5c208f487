"""Every term's analytic derivatives are those of its formula."""

import pytest
import torch

from gpy_mufi.kernels.correlation import FAMILIES
from gpy_mufi.kriging.blocks import Block
from gpy_mufi.kriging.covariance import Covariance, recommended_terms
from gpy_mufi.kriging.pairs import KernelSpec
from gpy_mufi.kriging.parameters import Parameter
from gpy_mufi.kriging.term import Term


class Drift(Term):
    """A term that has no analytic derivatives."""

    parameters = {"drift": Parameter("fidelity", -4.0, 2.0, (-30.0, 10.0))}  # noqa: RUF012

    def formula(self, values, pairs):
        return pairs.along(lambda t1, t2, drift: (drift**2 * t1 * t2).sum(-1), values["drift"])


TERMS = (*recommended_terms(parts=2, proportional=True), *recommended_terms(parts=2)[:2], Drift)


def random_case(spec, n=7):
    covariance = Covariance(spec, TERMS if spec.m else recommended_terms(parts=2))
    z = torch.rand(n, spec.d + spec.m, dtype=torch.float64)
    z[1, spec.d :], z[2, spec.d :], z[3] = z[0, spec.d :], 0.0, z[4]  # one level, an exact run, a repeat
    centre = covariance.layout.vector({"order": 1, "error_order": 1, "lengthscale": -1}, z)
    return covariance, z, centre + 0.3 * torch.randn(2, covariance.layout.size).double()


@pytest.mark.parametrize("index", range(len(TERMS)))
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("d", "m"), [(2, 1), (1, 2), (0, 1)])
def test_derivatives_match_autograd(index, family, d, m):
    covariance, z, theta = random_case(KernelSpec(family, d, m))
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
    values, rows = covariance.layout.values(theta), covariance.rows(z[None])
    whole = covariance(values, rows, rows)[:, 0]
    torch.testing.assert_close(covariance.diagonal(values, z), whole.diagonal(dim1=1, dim2=2))
    single = covariance(values, covariance.rows(z[:, None]), covariance.rows(z.flip(0)[:, None]))
    torch.testing.assert_close(single[..., 0, 0], whole.flip(2).diagonal(dim1=1, dim2=2))
