"""`save` and `load_model`, and data frames."""

import zipfile

import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Warp
from gpytorch.kernels import RQKernel

from gpy_mufi import MuFiGP, PowerLawCost, Surrogate, Trend, fit_surrogate, load_model
from tests.processes import ROOT
from tests.toys import fit, small_campaign, tensor, toy

X, Y, COLUMNS = toy(16, ragged=0.02)
SHIFTED = X + tensor([1.0, 0.0])
MODELS = {
    "default": lambda: fit_surrogate(SHIFTED, Y, log_features=[0]),
    "several": lambda: fit_surrogate(SHIFTED, {"lift": Y[:, 0], "life": Y[:, 0].exp()}, log_outputs=["life"]),
    "outlier": lambda: fit_surrogate(SHIFTED, Y.index_fill(0, torch.tensor(3), 1e9), inputs={"a": (1, 2)}),
    "plain": lambda: fit(MuFiGP(SHIFTED, Y, torch.full_like(Y, 1e-4), trend=Trend(mean=0.5), order=1.5)),
    "warped": lambda: fit(MuFiGP(SHIFTED, Y, input_transform=Warp(2, [0]))),
    "own kernel": lambda: fit(MuFiGP(SHIFTED, Y.exp(), input_kernel=RQKernel(), outcome_transform=Log())),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpy_mufi.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_is_the_same_model(name, tmp_path):
    (model := MODELS[name]()).save(tmp_path / "model")
    loaded = load_model(tmp_path / "model")
    assert (type(loaded), loaded.warnings) == (type(model), model.warnings)
    torch.testing.assert_close(tuple(loaded.predict([1.2, 1.7])), tuple(model.predict([1.2, 1.7])))
    assert not [name for name in zipfile.ZipFile(tmp_path / "model").namelist() if name.endswith(".pkl")]


def test_a_file_of_format_1_opens():
    mean, std = load_model(ROOT / "tests" / "data" / "model-format-1.mufi").predict({"x": 0.4})
    assert abs(mean - tensor(1.6).sin()) < 2 * std < 0.02


def test_other_files_are_refused_and_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    torch.save(Trap(), tmp_path / "pickled")
    MODELS["default"]().save(tmp_path / "cut")
    (tmp_path / "cut").write_bytes((tmp_path / "cut").read_bytes()[:-40])
    for name in ("pickled", "cut"):
        with pytest.raises(ValueError, match="damaged, or was not written"):
            load_model(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_state_dict_brings_its_log_scales():
    model, blank = MODELS["default"](), Surrogate(SHIFTED, Y)
    blank.load_state_dict(model.state_dict())
    torch.testing.assert_close(blank.predict([1.3]), model.predict([1.3]))
    with pytest.raises(ValueError, match="log_outputs=False"):
        Surrogate(SHIFTED, Y.exp(), log_outputs=True).load_state_dict(model.state_dict())


def test_frames_go_by_name():
    X, Y, _ = toy(20, d=2)
    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "h"]).assign(y=Y[:, 0].numpy() + X[:, 0].numpy())
    model = fit_surrogate(frame[["h", "a", "b"]], frame["y"], fidelity_features=["h"])
    torch.testing.assert_close(model.predict(frame[["b", "a"]]), model.predict(X[:, :2]))
    with pytest.raises(ValueError, match="lacks b"):
        model.predict(frame[["a", "y"]])
    campaign = small_campaign(inputs={"b": (0, 1), "a": (0, 1)})
    campaign.add_table(frame)
    assert campaign.runs[0].point | campaign.runs[0].outputs == dict(frame.iloc[0])
    with pytest.warns(UserWarning, match="h in x is ignored"):
        model.predict(frame)
    times = pd.DataFrame({"h": [1, 0.5, 1, 0.5], "dt": [1, 1, 0.1, 0.1]})
    cost = PowerLawCost.fit(times, times["h"] ** -3 / times["dt"])
    assert cost(times[["dt", "h"]]).tolist() == pytest.approx([1, 8, 10, 80], rel=0.01)
