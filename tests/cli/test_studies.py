"""Design spaces, goals, fields and tables of several cases, from the command line."""

import math
from pathlib import Path

import meshio
import numpy as np
import pytest

pytestmark = pytest.mark.slow

SOLVER = """
import numpy as np
from gpy_mufi import Field

def part(load, material, h):
    return {"stress": load * {"steel": 1.0, "brass": 1.2}[material] + 2 * h**2}

def strip(load, h):
    place = np.linspace(0, 1, round(10 / h))
    return {"u": Field(np.sin(load * place) + 0.1 * h**2 * place, place), "tip": np.sin(load) + 0.1 * h**2}
"""
MESHES = "[fidelities]\nh = { cells = [1, 4] }\n[cost]\nexponents = [2]\n"
PART = f"""budget = 70
constraints = ["load <= 14"]
log_outputs = ["stress"]
[inputs]
load = {{ distribution = "normal", mean = 10, std = 1 }}
material = {{ choices = ["steel", "brass"] }}
{MESHES}[goal]
mean = "stress"
[simulator]
function = "questions:part"
"""
STRIP = f"""budget = 80
[inputs]
load = [1, 2]
{MESHES}[meshing_cost]
exponents = [2]
[simulator]
function = "questions:strip"
"""
TABLE = "rig,cells,flux\n" + "".join(
    f"{rig},{n},{k * (3 + 8 / n**2)}\n" for rig, k in (("A", 1), ("B", 3)) for n in (5, 10, 20, 40)
)


def run(cli, config):
    Path("questions.py").write_text(SOLVER)
    Path("c.toml").write_text(config)
    result = cli("run c.toml --out out --quiet")
    assert result.status == 0, result.err
    return result.out


def test_the_answer_to_a_goal_comes_first_and_inputs_are_given_by_name(cli):
    first = run(cli, PART).splitlines()[0]
    assert float(first.partition(" is ")[2].partition(",")[0]) == pytest.approx(11, abs=0.1)
    assert cli("status out").out.startswith(first)
    rows = cli("predict out --at load=9,11 --at material=brass").rows
    assert [(row["material"], float(row["stress_mean"])) for row in rows] == [
        ("brass", pytest.approx(1.2 * load, rel=0.02)) for load in (9, 11)
    ]
    assert "lacks material" in cli("predict out --at load=9").err
    assert "outside" in cli("predict out --at load=14.5,material=steel").err
    assert cli("report out").status == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.index(first) < page.index("What was run") < page.index("the function part")
    assert "trusted" in cli("tell out 2 --trust").err


def test_a_field_is_written_as_csv_and_vtk_and_reported(cli):
    run(cli, STRIP)
    result = cli("predict out --at load=1.5")
    assert "--output u" in result.err
    assert float(result.rows[0]["tip_mean"]) == pytest.approx(math.sin(1.5), abs=0.01)
    rows = cli("predict out --at load=1.5 --output u").rows
    place, mean = (np.array([float(row[name]) for row in rows]) for name in ("u_x", "u_mean"))
    assert mean == pytest.approx(np.sin(1.5 * place), abs=0.01)
    assert cli("predict out --at load=1.5 --out u.vtu").status == 0
    assert meshio.read("u.vtu").point_data["u_mean"] == pytest.approx(mean)
    assert cli("report out").status == 0
    assert all(words in Path("out/report.html").read_text(encoding="utf-8") for words in ("Refine at", "on meshing"))


def test_cases_of_a_table(cli):
    Path("t.csv").write_text(TABLE)
    fit = "fit t.csv --fidelities 2 --dimension 1 --outputs flux"
    assert [float(row["flux_mean"]) for row in cli(f"{fit} --where rig=B").rows] == pytest.approx([9], abs=2e-3)
    for flags in ("--by rig --report", "--inputs rig"):
        found = {row["rig"]: float(row["flux_mean"]) for row in cli(f"{fit} {flags}").rows}
        assert found == pytest.approx({"A": 3, "B": 9}, abs=5e-3)
    page = Path("report-2.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("rig = B", "Celik", "<td>40; 20; 10</td>", "<td>0.208%</td>"))
    (row,) = cli("suggest t.csv --fidelities cells --dimension 1 --outputs flux --inputs rig --exponents 1").rows
    assert row["rig"] in ("A", "B")
