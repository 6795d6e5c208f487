import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpy_mufi import Hyperparameters, MuFiGP, PowerLawCost, Trend, fit_surrogate, imspe, propose
from gpy_mufi.kernels import JiKernel, TuoKernel
from tests.toys import exact, fit, preset, tensor, toy

GRID = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
FITS = pytest.mark.parametrize("build", [lambda *a, **k: fit(MuFiGP(*a, **k)), fit_surrogate], ids=["plain", "default"])


def test_posterior_matches_the_reference(reference):
    case, model = reference
    posterior = model.posterior(tensor(case["test_X"]))
    for name in ("mean", "variance"):
        found = getattr(posterior, name).flatten()
        torch.testing.assert_close(found, tensor(case["expected"][name]), rtol=case["rtol"], atol=0)


@pytest.mark.parametrize("kernel", ["gaussian", "matern32"])
def test_known_mean_and_noise_give_simple_kriging_with_the_gpytorch_kernel(kernel):
    X, Y, _ = toy(10)
    model = preset(trend=Trend(mean=0.5), train_Yvar=torch.full_like(Y, 0.01), kernel=kernel)
    K = (
        model.covar_module(model.domain(torch.cat([X, torch.cat([GRID, 0 * GRID], 1)]))).to_dense()
        * model.output_scale**2
    )
    weights = torch.linalg.solve(K[:10, :10] + (0.01 + 0.8e-6) * torch.eye(10).double(), K[:10, 10:])
    mean, std = model.predict(GRID)
    torch.testing.assert_close(mean, 0.5 + (Y[:, 0] - 0.5) @ weights)
    torch.testing.assert_close(std**2, (K[10:, 10:] - K[10:, :10] @ weights).diagonal())


def test_hyperparameters_round_trip_in_the_users_units():
    X, Y, columns = toy(10, d=2)
    model = MuFiGP(X * 50, Y * 1e-7, bounds=columns["bounds"] * 50)
    model.hyperparameters = Hyperparameters(1e-13, [10.1, 20], 7, 0.1, 0.3)
    found = model.hyperparameters
    values = [found.variance, *found.lengthscale, *found.error_lengthscale, *found.error_scale, found.gamma]
    assert [float(value) for value in values] == pytest.approx([1e-13, 10.1, 20, 7, 7, 0.1, 0.3], rel=1e-12, abs=0)


def test_noise_is_learned():
    X, Y, columns = toy(80)
    model = fit(MuFiGP(X, Y + 0.05 * torch.randn_like(Y), learn_noise=True, **columns))
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.05, rel=0.3)


def test_a_learned_noise_acts_as_the_same_known_one():
    learned, known = preset(learn_noise=True), preset(train_Yvar=torch.full((10, 1), 0.03))
    learned.likelihood.noise = 0.03
    torch.testing.assert_close(learned.predict(GRID), known.predict(GRID), rtol=1e-5, atol=1e-7)


@FITS
def test_without_fidelities_or_without_inputs(build):
    single = build(GRID[::2], exact(GRID[::2]), fidelity_features=[])
    torch.testing.assert_close(single.predict(GRID[:-1]).mean, exact(GRID[:-1]), atol=1e-3, rtol=0)
    h = tensor([[0.8], [0.4], [0.2], [0.1]])
    study = build(h, 3 + h**2)
    assert abs(study.predict().mean - 3) < min(0.005, 2 * study.predict().std)
    assert propose(study, PowerLawCost(1.0), bounds=[[0.05], [0.8]]).item() < 0.1


@FITS
def test_fidelity_column_may_be_anywhere_and_data_float32(build):
    X, Y, columns = toy(14, ragged=0.1)
    X, Y = X.float(), Y.float()
    moved = build(X.flip(1), Y, bounds=columns["bounds"].flip(1), fidelity_features=[0]).predict(GRID.numpy())
    torch.testing.assert_close(moved, build(X.double(), Y.double(), **columns).predict(GRID))


@pytest.mark.parametrize("kernel", [TuoKernel(2.0), JiKernel()], ids=["tuo", "ji"])
def test_rival_kernels_fit_and_propose(kernel):
    X, Y, columns = toy(20)
    model = fit(MuFiGP(X, Y, fidelity_kernel=kernel, **columns))
    assert (model.predict(GRID).mean - exact(GRID)).abs().mean() < (Y[:, 0] - exact(X[:, :1])).abs().mean() / 3
    assert propose(model, PowerLawCost(2.0)).shape == (1, 2)


def test_tuos_kernel_as_a_custom_one_fits_as_the_brownian_one_does():
    X, Y, columns = toy(20, ragged=0.1)
    custom, own = (fit(MuFiGP(X, Y, **columns, **o)) for o in ({"fidelity_kernel": TuoKernel(2.0)}, {"gamma": 0.5}))
    torch.testing.assert_close(custom.predict(GRID), own.predict(GRID), rtol=0, atol=1e-3)


@pytest.mark.slow
@given(st.permutations(range(10)))
def test_the_order_of_rows_is_irrelevant(rows):
    X, Y, columns = toy(10)
    model, shuffled = preset(), MuFiGP(X[rows], Y[rows], nugget=1e-6, **columns)
    shuffled.hyperparameters = model.hyperparameters
    torch.testing.assert_close((shuffled.predict(GRID), imspe(shuffled)), (model.predict(GRID), imspe(model)))


@FITS
def test_a_fit_ignores_the_order_of_rows(build):
    X, Y, columns = toy(16, ragged=0.1)
    torch.testing.assert_close(
        *(build(X[rows], Y[rows], **columns).predict(GRID) for rows in (..., torch.randperm(16)))
    )


@pytest.mark.slow
@FITS
@pytest.mark.parametrize(
    ("factor", "shift", "units"),
    [(1e-9, 0, [1, 1]), (1e9, 0, [1, 1]), (1, 1e6, [1, 1]), (1, 0, [1, 0.002]), (1, 0, [1e11, 1])],
)
def test_units_do_not_matter(build, factor, shift, units):
    (X, Y, columns), units = toy(16, ragged=0.1), tensor(units)
    plain, scaled = build(X, Y, **columns), build(X * units, factor * Y + shift, bounds=columns["bounds"] * units)
    (mean, std), (scaled_mean, scaled_std) = plain.predict(GRID), scaled.predict(GRID * units[0])
    torch.testing.assert_close(((scaled_mean - shift) / factor, scaled_std / factor), (mean, std), rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(
        propose(scaled, PowerLawCost(2.0)) / units, propose(plain, PowerLawCost(2.0)), rtol=0, atol=1e-4
    )


@pytest.mark.slow
@FITS
@pytest.mark.parametrize("kind", ["repeated", "nearly repeated", "constant", "zero", "staircase"])
def test_awkward_data_fit(build, kind):
    X, Y, columns = toy(14)
    if "repeated" in kind:
        X, Y = torch.cat([X, X[:5] + 1e-10 * ("nearly" in kind)]), torch.cat([Y, Y[:5]])
    elif kind == "staircase":
        Y = exact(X[:, :1]) + 0.3 * ((4 * X[:, 1]).ceil() / 4) ** 2
    else:
        Y = torch.full_like(Y, 7.0 * (kind == "constant"))
    model = build(X, Y, **columns)
    torch.testing.assert_close(model.predict(X[:, :1], X[:, 1:]).mean, Y.flatten(), atol=1e-2, rtol=0)
    assert model.predict(GRID).std.isfinite().all()
    assert propose(model, PowerLawCost(2.0)).isfinite().all()


def spoiled(row, column, value):
    X = toy()[0]
    X[row, column] = value
    return X


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"train_X": spoiled(3, 0, torch.nan)}, r"NaN.*\[3, 0\]"),
        ({"train_X": spoiled(3, 1, -0.1)}, "negative"),
        ({"train_X": toy()[0][:, 0]}, "shape"),
        ({"train_Y": toy()[1][:5]}, "train_Y must be 14 x 1"),
        ({"train_Yvar": -toy()[1].abs()}, "negative"),
        ({"bounds": [[1, 1], [0, 0.25]]}, "reversed"),
        ({"bounds": [[0, 0, 0.25], [1, 1, 1]], "fidelity_features": [2]}, "columns"),
        ({"trend": Trend(10, 4)}, "Too few runs"),
        ({"kernel": "rbf"}, "gaussian"),
        ({"order": [1, 2]}, "order has 2"),
        ({"gamma": 1.5}, "gamma"),
        ({"fidelity_features": [5]}, "fidelity_features"),
        ({"train_X": torch.rand(5001, 2), "train_Y": torch.rand(5001)}, "limit of 5000"),
        ({"train_X": torch.rand(14, 60), "bounds": None, "fidelity_features": None}, "limit of 50"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    X, Y, columns = toy()
    with pytest.raises(ValueError, match=cause):
        MuFiGP(**{"train_X": X, "train_Y": Y} | columns | options)
