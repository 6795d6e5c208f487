"""Records what a release promises: `python record.py FOLDER`, from the root of a checkout of that release.

It records today's features. The record of an older release was made by this file as it stood beside that record.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import math
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms.input import Log10
from botorch.models.transforms.outcome import Standardize
from gpytorch.kernels import RQKernel
from gpytorch.priors import GammaPrior

import gpy_mufi
from gpy_mufi import Campaign, MuFiGP, PowerLawCost, RestrictedMarginalLogLikelihood, Surrogate, Trend, propose
from gpy_mufi.cli.arguments import build_parser
from gpy_mufi.cli.config import Config
from gpy_mufi.kernels import JiKernel
from gpy_mufi.models import SurrogateList

PACKAGES = ("", ".kernels", ".models", ".acquisition", ".designs", ".campaign", ".problems", ".tables", ".report")
INTEGRATIONS = {".integrations.ax": ["generation_strategy", "load_client"], ".integrations.sklearn": ["MuFiRegressor"]}
POINTS = [[0.1, 2.0], [0.5, 30.0], [0.9, 99.0]]
BOUNDS = torch.tensor([[0.0, 1.0, 0.25], [1.0, 100.0, 1.0]], dtype=torch.float64)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found]


def members(cls):
    """The public members that this package defines, with the parameters of those that are called."""
    own = [vars(base) for base in cls.__mro__ if base.__module__.startswith("gpy_mufi")]
    names = sorted({name for scope in own for name in scope if not name.startswith("_")})
    return {name: parameters(getattr(cls, name)) if inspect.isfunction(getattr(cls, name)) else None for name in names}


def public_names():
    found = {}
    for package in (*PACKAGES, ".simulators", *INTEGRATIONS):
        module = importlib.import_module("gpy_mufi" + package)
        for name in INTEGRATIONS.get(package) or module.__all__:
            value, entry = getattr(module, name), {}
            if callable(value) and not (inspect.isclass(value) and issubclass(value, BaseException)):
                entry["parameters"] = parameters(value)
            if inspect.isclass(value):
                entry["members"] = members(value)
            if dataclasses.is_dataclass(value):
                entry["fields"] = [field.name for field in dataclasses.fields(value)]
            found[f"{module.__name__}:{name}"] = entry
    return found


def flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: [flag for action in parser._actions for flag in action.option_strings or [action.dest]]
        for name, parser in commands.choices.items()
    }


def snippets(root):
    """Each page's blocks, as (language, file name, code)."""
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    pattern = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
    blocks = {page.name: pattern.findall(page.read_text(encoding="utf-8")) for page in pages}
    return {name: found for name, found in blocks.items() if found}


def reference_paths(root):
    """The full import paths that the manual's reference shows."""
    return re.findall(r"^::: (\S+)", (root / "docs" / "reference.md").read_text(encoding="utf-8"), re.MULTILINE)


# Every key that a config of 0.2.0 may have beyond those of 0.1.0.
CONFIG = """
budget = 9000
robust = false
log_outputs = ["y"]
valid = { y = [0, inf] }
constraints = ["x * ribs <= 3"]
goal = { minimize = "y", subject_to = ["z <= 4"] }

[inputs]
x = [0.1, 1]
ribs = { bounds = [2, 5], integer = true }
gauge = { values = [0.5, 0.8] }
alloy = { choices = ["soft", "hard"] }
load = { distribution = "lognormal", mean = 10, std = 1, bounds = [5, 14] }

[fidelities]
h = { cells = [4, 12], step = 4 }
dt = { values = [0.1, 0.2] }

[cost]
exponents = [2, 1]
scale = "learned"

[meshing_cost]
exponents = [2, 0]
scale = 0.1
overhead = 1

[derived]
nu = "1 / load"

[existing]
table = "runs.csv"
outputs = ["y", "z"]
where = { rig = "A" }

[cluster]
jobs = 3

[simulator]
case = "case"
mesh_steps = [["python", "-c", "print({h.cells})"]]
steps = [["python", "-c", "print({nu}, {dt})"]]
env = { MODE = "{alloy}" }
require = ["done"]
fail_if = ["diverged"]
delete = ["*.tmp"]

[simulator.results]
y = { file = "out.dat", column = "y", take = "max" }
z = { pattern = 'z = (\\S+)' }
profile = { file = "out.dat", column = 2, coordinates = 1 }
speed = { file = "out.vtu", array = "U", component = 2 }
"""


def read_config(folder):
    """What `CONFIG` is taken to mean."""
    (folder / "case").mkdir()
    (folder / "case" / "input.txt").write_text("{x} {ribs} {gauge}")
    rows = [
        "rig,x,ribs,gauge,alloy,load,h,dt,y,z",
        "A,0.5,2,0.8,hard,9,0.25,0.1,1.5,3",
        "B,0.6,3,0.5,soft,9,0.25,0.1,2,3",
    ]
    (folder / "runs.csv").write_text("\n".join(rows))
    (folder / "campaign.toml").write_text(CONFIG)
    config = Config(folder / "campaign.toml")
    runs = config.campaign(folder / "out").runs
    start = json.loads((folder / "out" / "journal.jsonl").read_text().splitlines()[0])
    command = config.simulator()
    return {
        "settings": start["settings"],
        "runs": [[run.point, run.outputs] for run in runs],
        "workers": config.workers,
        "command": [command.mesh_steps, command.steps, command.outputs],
    }


def simulate(x, load, h):
    return {"drag": math.sin(3 * x) + 0.1 * math.log(load) + 0.4 * h**2 * math.cos(2 * x), "lift": x * x + 0.2 * h}


def profile(x, h):
    """A field whose points depend on the mesh."""
    s = np.linspace(0, 1, 1 + round(6 / h))
    return gpy_mufi.Field(np.sin(2 * s + x) + 0.3 * h**2 * np.cos(3 * s), s)


def simulate_with_field(x, load, h):
    return simulate(x, load, h) | {"profile": profile(x, h)}


def campaign(path, **options):
    inputs = {"x": (0, 1), "load": {"bounds": (1, 100), "scale": "log"}}
    return Campaign(inputs, {"h": {"cells": (2, 8)}}, cost=PowerLawCost(2.0), budget=200, path=path, **options)


def campaign_with_goal(path):
    return campaign(path, goal={"maximize": "drag", "subject_to": ["lift <= 0.16"]})


def training_runs(count):
    X = torch.lerp(*BOUNDS, torch.quasirandom.SobolEngine(3, True, 0).draw(count, dtype=torch.float64))
    return X, *torch.tensor([list(simulate(*row).values()) for row in X.tolist()], dtype=torch.float64).T


def unfitted_models():
    """Those that every release has."""
    X, drag, lift = training_runs(14)
    options = {"bounds": BOUNDS, "log_features": [1]}
    return {
        "mufigp": MuFiGP(X, drag, trend=Trend(1, 0), kernel="matern52", **options),
        "mufigp-plugged": MuFiGP(X, drag, fidelity_kernel=JiKernel(), learn_noise=True, **options),
        "surrogate": Surrogate(X, drag, **options),
        "list": SurrogateList(Surrogate(X, drag, **options), Surrogate(X, lift, order=1.0, **options)),
    }


def later_unfitted_models():
    """Those from 0.2.0 on."""
    X, drag, _ = training_runs(24)
    options = {"bounds": BOUNDS, "log_features": [1]}
    wrong = drag.clone()
    wrong[5] += 3.0
    columns = {"x": X[:, 0], "alloy": ["soft", "hard", "hard"] * 8, "h": X[:, 2]}
    inputs = {"x": {"distribution": "normal", "mean": 0.5, "std": 0.2, "bounds": (0, 1)}, "load": (1, 100)}
    renamed = Surrogate(X, drag, constraints=["x1 * x2 <= 90"], **options)
    renamed.name_columns(["x", "load", "h"], "drag")
    dt = 0.1 + 0.9 * X.flip(0)[:, :1]
    two_fidelities = torch.cat([X[:, :2], dt, X[:, 2:]], 1)
    return {
        "reordered": Surrogate(two_fidelities, drag + dt[:, 0], fidelity_features=[3, 2], log_features=[1]),
        "mufigp-own-kernel": MuFiGP(X, drag, input_kernel=RQKernel(lengthscale_prior=GammaPrior(3.0, 6.0)), **options),
        "mufigp-transforms": MuFiGP(
            X, drag, bounds=BOUNDS, input_transform=Log10([1]), outcome_transform=Standardize(1), nugget=1e-8
        ),
        "outlier": Surrogate(X, wrong, **options),
        "known-noise": Surrogate(X, drag, torch.full_like(drag, 1e-4), **options),
        "log-outputs": Surrogate(X, (3 * drag).exp(), log_outputs=True, **options),
        "described": Surrogate(X, drag, inputs=inputs, constraints=["x * load <= 90"]),
        "renamed": renamed,
        "category": Surrogate(columns, drag, learn_noise=True),
    }


def fitted_field():
    X = training_runs(12)[0]
    fields = [profile(x, h) for x, _, h in X.tolist()]
    values, coordinates = [field.values for field in fields], [field.coordinates for field in fields]
    return gpy_mufi.fit_field(X, values, coordinates, bounds=BOUNDS, log_features=[1])


def folds():
    X, drag, _ = training_runs(16)
    return MuFiGP(X.view(2, 8, 3), drag.view(2, 8, 1), bounds=BOUNDS, nugget=1e-6)


def predictions_of(name, model):
    """The means and the standard deviations at `POINTS`."""
    if name == "folds":
        posterior = model.posterior(torch.tensor([[*point, 0.0] for point in POINTS], dtype=torch.float64))
        return torch.stack([posterior.mean, posterior.variance.sqrt()]).detach()
    x = {"x": [0.1, 0.5, 0.9], "alloy": ["soft", "hard", "soft"]} if name == "category" else POINTS
    return torch.stack(model.predict(x))


def record_models(folder, mixed):
    models = unfitted_models() | later_unfitted_models() | {"folds": folds()}
    for model in models.values():
        for part in model.models if isinstance(model, SurrogateList) else [model]:
            fit_gpytorch_mll(RestrictedMarginalLogLikelihood(part.likelihood, part))
    assert models["outlier"].outliers == [5]
    models |= {"field": fitted_field(), "mixed": mixed}
    for name, model in models.items():
        torch.save(model.state_dict(), folder / f"{name}-state.pt")
    models["conditioned"] = models["surrogate"].condition_on_observations([[0.5, 9.0, 0.3]], [[1.22]])
    for name, model in models.items():
        if name != "folds":
            propose(model, PowerLawCost(2.0))  # so that whatever a model caches is there
            model.save(folder / f"{name}.mufi")
        torch.save(model, folder / f"{name}-whole.pt")
    return {name: predictions_of(name, model).tolist() for name, model in models.items()}


def record_campaign(folder):
    """Stop a campaign with a run pending, and return its model and its answer."""
    with tempfile.TemporaryDirectory() as path:
        study = campaign_with_goal(path)
        while "gain" not in (run := study.ask()).why or run.id < 12:
            study.tell(run, simulate_with_field(**run.point))
        shutil.copytree(path, folder / "campaign", ignore=shutil.ignore_patterns(".*"))
        study = Campaign.open(path)
        return study.model, study.answer()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    mixed, answer = record_campaign(folder)
    with tempfile.TemporaryDirectory() as scratch:
        config = read_config(Path(scratch))
    promises = {
        "version": gpy_mufi.__version__,
        "names": public_names(),
        "paths": reference_paths(Path.cwd()),
        "flags": flags(),
        "config": config,
        "snippets": snippets(Path.cwd()),
        "answer": [answer.value, answer.std],
        "predictions": record_models(folder, mixed),
    }
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in promises.items()]
    (folder / "promises.json").write_text("{" + ",\n".join(lines) + "}\n", encoding="utf-8")
