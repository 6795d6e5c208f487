import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

from gpy_mufi import Hyperparameters, MuFiGP, fisher_information
from tests.toys import preset, tensor, toy


@pytest.mark.slow
def test_it_is_the_curvature_of_the_kullback_leibler_divergence():
    X = toy(9, seed=3)[0]
    gaps, t = (X[:, :1] - X[:, 0]) ** 2, X[:, 1]

    def distribution(p):
        variance, length, error_length, scale, gamma = *p[:4].exp(), p[4]
        s = t ** (2 / gamma)
        apart = ((s[:, None] - s).abs() + torch.eye(9)) ** (2 * gamma) * (1 - torch.eye(9))
        along = scale * (t[:, None] ** 4 + t**4 - apart) / 2
        K = (-gaps / 2 / length**2).exp() + (-gaps / 2 / error_length**2).exp() * along + 1e-6 * torch.eye(9).double()
        return MultivariateNormal(torch.zeros(9).double(), variance * K)

    truth = torch.cat([tensor([0.8, 0.25, 0.4, 0.3]).log(), tensor([0.7])])
    expected = torch.autograd.functional.hessian(lambda p: kl_divergence(distribution(truth), distribution(p)), truth)
    torch.testing.assert_close(fisher_information(preset(), X), expected, rtol=1e-6, atol=1e-8)


def test_a_noisy_run_says_less_about_the_variance():
    model = MuFiGP([[0.0], [1.0]], [0.0, 1.0], tensor([3.0, 3.0]), fidelity_features=[])
    model.hyperparameters = Hyperparameters(variance=1.0, lengthscale=0.01)  # two independent runs
    assert fisher_information(model)[0, 0].item() == pytest.approx(2 * 0.5 * (1 / (1 + 3)) ** 2, rel=1e-4)
