"""The studies that `gpy-mufi init` writes, on the real solvers."""

import tomllib

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from gpy_mufi import Campaign, Command
from gpy_mufi.cli import main
from tests.processes import ROOT
from tests.solvers import PROGRAMS, require_solver


def study(name, **changes):
    folder = ROOT / "gpy_mufi" / "cli" / "template" / name
    config = tomllib.loads((folder / "campaign.toml").read_text(encoding="utf-8"))
    command = Command(directory=folder, derived=config.get("derived"), **config["simulator"] | changes)
    return command, [*config["inputs"], *config["fidelities"]]


@pytest.mark.parametrize("name", [*PROGRAMS, "python"])
def test_the_templates_have_no_diagnostics(name):
    command, names = study(name)
    command.check(names, [], local=False)
    assert command.diagnostics(names) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "point", "answer"),
    [
        ("openfoam", {"Re": 93.75, "h": 1 / 20}, {"umin": -0.1962554285}),
        ("calculix", {"L": 50.0, "h": 1 / 2}, {"tip": 0.01843689}),
        ("calculix", {"L": 68.75, "h": 1 / 8}, {"tip": 0.05578855}),
        ("freefem", {"a": 0.6, "h": 0.125}, 5.86956792522),
    ],
)
def test_a_run_gives_the_value_of_the_solver_run_alone(name, point, answer, tmp_path):
    require_solver(name)
    command, names = study(name)
    command.check(names, [], local=True)
    assert command.execute(point, parent=tmp_path / "runs").answer == pytest.approx(answer, rel=1e-5)


@pytest.mark.slow
def test_the_cavity_on_a_cached_mesh_with_its_profile_as_a_field(tmp_path):
    require_solver("openfoam")
    profile = {"u": {"file": "postProcessing/centre/*/line_U.xy", "column": 2, "coordinates": 1}}
    command, _ = study("openfoam", mesh_steps=[["blockMesh"]], steps=[["simpleFoam"]], results=profile)
    runs = [command.execute({"Re": Re, "h": 1 / 16}, parent=tmp_path / "runs", mesh=["h"]) for Re in (50.0, 93.75)]
    assert [run.answer["u"].values.min() for run in runs] == pytest.approx([-0.1916779357, -0.1882390183], rel=1e-5)
    assert [run.mesh_seconds is None for run in runs] == [False, True]


@pytest.mark.slow
def test_a_case_of_openfoam_is_read_alike_as_text_as_a_field_and_in_pieces(tmp_path):
    require_solver("openfoam")
    split = "FoamFile { version 2.0; format ascii; class dictionary; object d; } numberOfSubdomains 2; method simple;"
    (tmp_path / "decomposeParDict").write_text(split + " coeffs { n (2 1 1); }")
    entries = {"text": {"file": "*/U", "column": 1}, "field": {"file": "*/U", "array": "U", "component": 1}}
    results = {name: entry | {"take": "min"} for name, entry in entries.items()}
    command, _ = study("openfoam", results=results)
    found = command(Re=100.0, h=1 / 8)
    steps = [["blockMesh"], ["simpleFoam"], ["cp", tmp_path / "decomposeParDict", "system"]]
    steps += [["decomposePar", "-latestTime"], ["sh", "-c", "rm -r [1-9]*"]]
    whole = {"file": "case.foam", "array": "U", "component": 1}
    command, _ = study("openfoam", steps=steps, results={"u": whole})
    pieces = command(Re=100.0, h=1 / 8)["u"]
    assert found["text"] < -0.1
    assert [found["field"], pieces.values.min()] == pytest.approx([found["text"]] * 2, rel=1e-6)
    assert pieces.coordinates.shape == (64, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_study_comes_closer_to_its_known_answer_than_most_of_its_runs(name, tmp_path):
    require_solver(name)
    known = ROOT / "tests" / "simulators" / "data" / f"{name}.csv"
    config = tmp_path / "campaign.toml"
    assert main(["init", str(tmp_path), "--solver", name]) == 0
    config.write_text("max_runs = 30\n" + config.read_text())
    assert main(["run", str(config), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    campaign = Campaign.open(tmp_path / "out")
    x, truth = np.loadtxt(known, delimiter=",", skiprows=1)[:, :2].T
    mean, std = (part.numpy() for part in campaign.predict(x))
    (column,) = campaign.inputs
    (output,) = campaign.outputs
    raw = [abs(run.outputs[output] - CubicSpline(x, truth)(run.point[column])) for run in campaign.runs]
    assert np.sqrt(np.mean((mean - truth) ** 2)) < np.median(raw) / 4
    assert np.mean(np.abs(mean - truth) < 3 * std + 2e-4 * np.abs(truth)) > 0.8  # the known answers have four digits
