import json
from pathlib import Path

import hypothesis
import matplotlib
import pytest
import torch

from gpy_mufi import Hyperparameters, MuFiGP, Trend

torch.set_num_threads(1)
matplotlib.use("agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
hypothesis.settings.load_profile("seeded")

REFERENCE = json.loads((Path(__file__).parent / "data" / "reference.json").read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=REFERENCE["models"], ids=lambda case: case["name"])
def reference(request):
    """A case worked out in 60-digit arithmetic, and its model."""
    case = request.param
    width, m = len(case["bounds"][0]), len(case["order"])
    model = MuFiGP(
        case["train_X"],
        case["train_Y"],
        bounds=case["bounds"],
        fidelity_features=range(width - m, width),
        order=case["order"],
        kernel=case["kernel"],
        trend=Trend(**case["trend"]),
        nugget=case["nugget"],
    )
    model.hyperparameters = Hyperparameters(**case["hyperparameters"])
    return case, model.eval()
