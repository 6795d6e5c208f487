"""Labels and switches stay themselves on the way to a script, a table, a formula or a flag."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

from gpy_mufi import Campaign, Command
from gpy_mufi.spaces.design_space import DesignSpace
from tests.toys import small_campaign

LABELS = ["+45/-45", "[0,90]s", "t=2"]


def test_ask_gives_a_script_its_labels_and_a_spreadsheet_no_formula(cli):
    labels = ["+45/-45", "-30deg", "=SUM(A1)", "-1+cmd|x"]
    small_campaign(inputs={"layup": {"choices": labels}}, path="out", budget=100)
    asked = cli("ask out -q 12")
    cells = {row["layup"] for row in csv.DictReader(io.StringIO(asked.out))}
    assert cells == {"+45/-45", "-30deg", "'=SUM(A1)", "'-1+cmd|x"}
    assert "Add --json" in asked.err
    lines = [json.loads(line) for line in cli("ask out --pending --json").out.splitlines()]
    assert lines == [{"id": run.id, **run.point} for run in Campaign.open("out").runs]
    assert {row["layup"][0] for row in csv.DictReader(io.StringIO(cli("status out --runs").out))} == {"'"}


@pytest.mark.slow
def test_at_takes_labels_that_hold_its_own_signs_and_a_switch(cli):
    campaign = small_campaign(inputs={"layup": {"choices": LABELS}, "rib": {"values": [True, False]}}, path="out")
    for i, layup in enumerate(LABELS):
        for rib, h in ((True, 1), (False, 1), (True, 0.5), (False, 0.5)):
            campaign.add({"layup": layup, "rib": rib, "h": h}, i + 10 * rib + 0.01 * h**2)
    printed = cli("predict out --at", "layup=t=2,[0,90]s,+45/-45,rib=true").out
    assert [float(row["y_mean"]) for row in csv.DictReader(io.StringIO(printed))] == pytest.approx(
        [12, 11, 10], abs=0.1
    )
    Path("points.csv").write_text(printed)
    assert cli("predict out --at points.csv").out == printed


def test_a_switch_reaches_a_function_as_a_bool_and_a_program_as_text_or_a_number():
    run = small_campaign(inputs={"rib": {"choices": [True, False]}}).ask()
    assert isinstance(run.point["rib"], bool)
    command = Command(
        ["sh", "-c", "test {rib} = true && echo {rib:d}{gauge}"], derived={"gauge": "2 + 3 * (kind == 'oak')"}
    )
    assert command(rib=True, kind="oak") == 15


def space(constraint):
    inputs = {"x": (0, 1), "kind": {"choices": ["oak", "a <= b^2"]}, "rib": {"choices": [True, False]}}
    return DesignSpace.from_specs(inputs, {}, [constraint])


@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        ("x * (kind == 'oak') <= 0.5", [False, True]),
        ('x * ("a <= b^2" != kind) ≤ 0.5', [False, True]),
        ("x * rib <= 0.5", [True, False]),
        ("x * (rib == false) <= 0.5", [False, True]),
    ],
)
def test_a_constraint_names_a_label(constraint, allowed):
    assert space(constraint).allows(np.array([[0.9, 0, 0], [0.9, 1, 1]])).tolist() == allowed


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("x * (kind == 'oka') <= 1", "Did you mean 'oak'"),
        ("x * kind <= 1", r"Write it like \(kind == 'oak'\)"),
        ("(x == 'oak') <= 0", "is no category"),
    ],
)
def test_a_wrong_label_in_a_constraint_is_refused(constraint, message):
    with pytest.raises(ValueError, match=message):
        space(constraint)
