"""No bad result, file or setting loses the work of other runs, or is ignored without a word."""

import json
import math
import sys
import warnings
from concurrent.futures import Future

import numpy as np
import pytest

from gpy_mufi import Campaign, Command, Field
from gpy_mufi.campaign import SimulatorError
from gpy_mufi.report import write_report
from tests.toys import small_campaign, solver

GRID = [(x, h) for x in (0.0, 0.25, 0.5, 0.75, 1.0) for h in (1.0, 0.5)]


def with_runs(simulate, **options):
    campaign = small_campaign(**options)
    for x, h in GRID:
        campaign.add({"x": x, "h": h}, simulate(x, h))
    return campaign


def found(campaign, kind):
    return [diagnostic for diagnostic in campaign.status().diagnostics if diagnostic.kind == kind]


def profile(x, h, end=1.0):
    place = np.linspace(0, end, round(10 / h))
    return Field(np.sin((2 + x) * place) + 0.1 * h**2 * place, place)


def separating(x, h):
    return {"drag": solver(x, h), "bubble": x + 0.1 * h**2 if x > 0.3 else math.nan}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A run lacks bubble")
def test_a_run_that_lacks_an_output_counts_for_the_others(tmp_path):
    status = small_campaign(path=tmp_path, budget=40).run(separating)
    campaign = Campaign.open(tmp_path)
    lacking = tuple(run.id for run in campaign.runs if run.point["x"] <= 0.3)
    assert (status.failed, campaign.outputs) == (0, ["drag", "bubble"])
    assert 0 < len(lacking) < len(campaign.runs) / 2  # the gap in one model does not draw all runs to it
    assert [(d.output, d.runs) for d in found(campaign, "missing_output")] == [("bubble", lacking)]
    assert campaign.models["drag"].run_ids == list(range(len(campaign.runs)))
    expected = [math.sin(0.3), math.sin(2.4), 0.8]
    mean = campaign.predict({"x": [0.1, 0.8]}).mean
    assert [mean[0, 0], *mean[1]] == pytest.approx(expected, abs=0.06)


@pytest.mark.filterwarnings("ignore:A run lacks bubble")
def test_an_optimum_where_the_goal_has_no_value_is_a_guess():
    answer = with_runs(separating, goal={"minimize": "bubble"}).answer()
    assert not answer.reliable
    assert "failed_runs" in [diagnostic.kind for diagnostic in answer.diagnostics]


def test_the_first_lack_of_an_output_is_warned_of_and_a_lack_of_all_fails_the_run():
    campaign = small_campaign(outputs=["a", "b"])
    with pytest.warns(UserWarning, match="lacks b.*-1e\\+300"):
        campaign.tell(campaign.ask(), {"a": 1.0, "b": -1e300})
    campaign.tell(campaign.ask(), {"a": None, "b": math.nan})
    campaign.tell(campaign.ask(), {"a": 1.0, "b": math.inf})
    assert [(run.status, run.outputs) for run in campaign.runs] == [("done", {"a": 1}), ("failed", {}), ("failed", {})]
    with pytest.raises(ValueError, match="Give NaN"):
        campaign.tell(campaign.ask(), {"a": 1.0})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A run lacks lift")
def test_an_output_that_no_run_gives_stops_the_campaign_and_keeps_the_others(tmp_path):
    results = {"drag": {"column": 1}, "lift": {"column": 3}}
    command = Command(["sh", "-c", "echo {x} {h}; touch big"], results=results, delete="big")
    campaign = small_campaign(path=tmp_path, budget=100)
    with pytest.raises(SimulatorError, match=r"(?s)12 runs all lack lift.*no column 3"):
        campaign.run(command)
    assert (tmp_path / "runs" / "0000" / "big").exists()
    assert float(campaign.predict({"x": 0.5}, output="drag").mean) == pytest.approx(0.5, abs=0.01)
    with pytest.raises(ValueError, match="lift has no model"):
        campaign.predict({"x": 0.5})


@pytest.mark.slow
@pytest.mark.parametrize(
    "cut", [(0.4, 1.0, 0.6), (0.4, 0.25, 0.87)], ids=["a coarse run", "the run with the most points"]
)
def test_a_profile_that_is_cut_short_is_left_out(cut):
    campaign = with_runs(lambda x, h: {"u": profile(x, h)})
    whole = profile(*cut[:2])
    kept = int(cut[2] * len(whole.values))
    run = campaign.add({"x": 0.4, "h": cut[1]}, {"u": Field(whole.values[:kept], whole.coordinates[:kept])})
    assert [d.runs for d in found(campaign, "missing_output")] == [(run.id,)]
    assert campaign.model.points[:, 0].tolist() == profile(0, 0.5).coordinates[:, 0].tolist()


@pytest.mark.slow
def test_a_geometry_that_moves_leaves_the_numbers_usable(tmp_path):
    def simulate(x, h):
        field = profile(x, h)
        return {"a": solver(x, h), "u": Field(field.values, field.coordinates + 3 * x)}

    campaign = small_campaign(max_runs=9, budget=40)
    status = campaign.run(simulate)
    assert (status.done, list(status.rmse)) == (9, ["a"])
    assert "same geometry" in found(campaign, "no_model")[0].message
    write_report(campaign, tmp_path / "report.html")
    assert "u has no model" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_lost_array_spoils_only_its_own_field(tmp_path):
    with_runs(lambda x, h: {"a": solver(x, h), "u": profile(x, h)}, path=tmp_path)
    first = json.loads((tmp_path / "journal.jsonl").read_text().splitlines()[1])
    (tmp_path / "fields" / f"{first['outputs']['u']['values']}.npy").unlink()
    campaign = small_campaign(path=tmp_path, max_runs=len(GRID) + 1)
    status = campaign.run(lambda x, h: {"a": solver(x, h), "u": profile(x, h)})
    assert (status.done, status.failed) == (len(GRID) + 1, 0)
    assert [(d.output, d.runs) for d in found(campaign, "missing_output")] == [("u", (0,))]
    assert campaign.add({"x": 0.0, "h": 1.0}, {"a": solver(0, 1), "u": profile(0.0, 1.0)}).id == 0
    assert Campaign.open(tmp_path).runs[0].outputs["u"] == profile(0.0, 1.0)


class DiesAfterTheRun:
    def submit(self, function, *arguments) -> Future:
        function(*arguments)
        raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore:A run lacks")
@pytest.mark.parametrize(
    ("answer", "outputs"),
    [(Field([1, 2]), {"u": Field([1, 2])}), (3.0, {"u": 3}), ({"u": {"v": 1.0}, "w": None}, {"u.v": 1})],
)
def test_a_recovered_result_is_recorded_as_a_fresh_one_is(tmp_path, answer, outputs):
    options = {"path": tmp_path, "max_runs": 1, "outputs": ["u.v", "w"] if "u.v" in outputs else ["u"]}
    with pytest.raises(KeyboardInterrupt):
        small_campaign(**options).run(lambda x, h: answer, executor=DiesAfterTheRun())
    campaign = small_campaign(**options)
    campaign.run(lambda x, h: 1 / 0)
    assert campaign.runs[0].outputs == outputs


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"forces": {"drag": 2.0, "lift": 1.0}}, r"forces\.drag is nested"),
        ({"impedance": 1 + 2j}, "impedance is of the type complex"),
        ({"stalled": np.True_}, "stalled is true or false"),
        ({"drag": "1.5"}, "drag is the text '1.5'"),
        ({"state": "diverged"}, "state is the text 'diverged'"),
        ({"x": 90.0}, "x is reported as 90.0"),
    ],
)
def test_an_entry_that_is_not_kept_gets_one_warning(extra, message):
    campaign = small_campaign()
    with pytest.warns(UserWarning, match=message) as caught:
        campaign.tell(run := campaign.ask(), {"mass": 1.0, "note": "fine", "converged": True, **extra})
    assert (len(caught), run.outputs, run.point) == (1, {"mass": 1}, run.asked)


@pytest.mark.parametrize(
    "flag", [{"converged": False}, {"converged": 0}, {"Converged": ".FALSE."}, {"solver": {"success": np.False_}}]
)
def test_a_run_that_says_that_it_has_not_converged_fails(flag):
    campaign = small_campaign(outputs=["y"])
    campaign.tell(run := campaign.ask(), {"y": 1.0, **flag})
    assert run.status == "failed"


def test_an_input_that_the_solver_has_moved_is_taken_and_an_echo_is_not(tmp_path):
    campaign = small_campaign(path=tmp_path)
    first, second = campaign.ask(), campaign.ask()
    with pytest.warns(UserWarning, match="takes what is reported"):
        campaign.tell(first, {"y": 1.0, "x": first.asked["x"] + 0.02})
    campaign.tell(first, {"y": 2.0, "x": None}, replace=True)
    campaign.tell(second, {"y": 1.0, "x": float(f"{second.asked['x']:g}")})
    assert [run.point["x"] for run in Campaign.open(tmp_path).runs] == [first.asked["x"] + 0.02, second.asked["x"]]


@pytest.mark.filterwarnings("ignore:A run reports", "ignore:x is reported")
def test_an_input_that_is_reported_in_another_unit_moves_no_run(tmp_path):
    campaign = small_campaign(path=tmp_path)
    for x in (0.1, 0.9, 0.2):
        campaign.add({"x": x, "h": 1}, {"y": x, "x": math.radians(x)})
    assert [run.point["x"] for run in Campaign.open(tmp_path).runs] == [0.1, 0.9, 0.2]


@pytest.mark.filterwarnings("ignore:A run")
def test_a_run_can_be_completed_and_moved_back():
    campaign = small_campaign()
    run = campaign.ask()
    campaign.tell(run, {"y": 1.0, "z": math.nan, "x": run.asked["x"] + 0.01})
    with pytest.raises(ValueError, match="already done"):  # it would lose y
        campaign.tell(run, {"y": math.nan, "z": 3.0})
    campaign.tell(run, {"y": 1.0, "z": 3.0, "x": run.asked["x"]})
    assert (run.outputs, run.missing, run.point) == ({"y": 1, "z": 3}, {}, run.asked)


@pytest.mark.filterwarnings("ignore:A run lacks", "ignore:.*left out 1 row")
def test_a_table_keeps_its_runs_that_lack_an_output_or_a_standard_error(tmp_path):
    (tmp_path / "runs.csv").write_text("x,h,y,z,e\n0.1,1,1,,\n0.2,1,2,3,\n0.3,1,,4,0.1\n0.4,1,,,\n")
    campaign = small_campaign(noise={"z": "e"})
    campaign.add_table(campaign.read_runs(tmp_path / "runs.csv", outputs=["y", "z"]))
    assert [run.outputs for run in campaign.runs] == [{"y": 1}, {"y": 2}, {"z": 4}]


@pytest.mark.filterwarnings("ignore:A run lacks", "ignore:.*left out")
def test_an_incomplete_row_never_spoils_a_table(tmp_path):
    rows = "x,h,a,b\n0.1,1,1,\n0.1,1,1,2\n0.2,1,8,diverged\n0.3,1,-5,\n,,2,\n0.4,1,3,"
    campaign = small_campaign(valid={"a": (0, 9)})
    for ending, last in (("", {"a": 3}), ("7", {"a": 3, "b": 7})):
        (tmp_path / "runs.csv").write_text(rows + ending)
        campaign.add_table(campaign.read_runs(tmp_path / "runs.csv", outputs=["a", "b"]))
        assert [run.outputs for run in campaign.runs] == [{"a": 1, "b": 2}, last]
    assert campaign.spent == 0


def test_a_second_run_at_a_point_must_be_valid_too():
    campaign = small_campaign(learn_noise=True, valid={"y": (0, 9)})
    campaign.add({"x": 0.5, "h": 1}, 1.0)
    with pytest.raises(ValueError, match="outside its valid range"):
        campaign.add({"x": 0.5, "h": 1}, -500.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A run lacks")
def test_a_tolerance_is_not_met_by_an_output_with_few_runs():
    campaign = small_campaign(tolerance=0.05)
    for i, x in enumerate(np.linspace(0, 1, 12)):
        h = (1, 0.5, 0.25)[i % 3]
        campaign.add({"x": x, "h": h}, {"y": x + 0.01 * h**2, "z": 1 + (x - 0.1) ** 3 + 0.01 * h**2 if i < 3 else None})
    assert campaign.ask() is not None


@pytest.mark.slow
def test_a_first_result_of_the_wrong_kind_loses_no_later_field():
    answers = iter([-1.0])
    campaign = small_campaign(max_runs=4)
    campaign.run(lambda x, h: {"u": next(answers, profile(x, h))})
    assert [d.runs for d in found(campaign, "missing_output")] == [(0,)]


@pytest.mark.slow
def test_a_valid_range_rules_out_earlier_runs_for_as_long_as_it_is_set(tmp_path):
    with_runs(lambda x, h: (1 + x + 0.1 * h**2) * (1 if x < 0.6 else -1), path=tmp_path)
    campaign = small_campaign(path=tmp_path, valid={"y": (0, 10)})
    assert [d.runs for d in found(campaign, "invalid_runs")] == [(6, 7, 8, 9)]
    assert campaign.model.run_ids == list(range(6))
    assert campaign.add(campaign.runs[9].point, campaign.runs[9].outputs).id == 9  # as [existing] does on resuming
    campaign.valid = None
    assert campaign.model.run_ids == list(range(10))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_runs", 8),
        ("tolerance", {"y": 0.1}),
        ("goal", {"minimize": "y"}),
        ("valid", {"y": (0, math.inf)}),
        ("log_outputs", ("y",)),
        ("robust", False),
        ("units", {"y": "N"}),
        ("outputs", ["y"]),
    ],
)
def test_an_assigned_setting_is_journalled(tmp_path, name, value):
    campaign = small_campaign(path=tmp_path)
    campaign.add({"x": 0.5, "h": 1}, {"y": 1.0, "z": 2.0})
    setattr(campaign, name, value)
    assert getattr(Campaign.open(tmp_path), name) == value


def test_an_assignment_that_could_have_no_effect_is_refused():
    campaign = small_campaign()
    campaign.add({"x": 0.5, "h": 1}, 1.0)
    for name in ("seed", "order", "learn_noise", "constraints", "path", "cost", "workers"):
        with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
            setattr(campaign, name, 1)
    for name, value in {"tolerance": {"z": 1}, "goal": {"mean": "z"}, "outputs": ["z"], "max_runs": 0}.items():
        with pytest.raises(ValueError, match=r"'z'|max_runs"):
            setattr(campaign, name, value)
    with pytest.warns(UserWarning, match="Did you mean max_runs"):
        campaign.max_run = 8
    with warnings.catch_warnings(action="error"):
        campaign.project = "wing"


def test_a_misspelt_goal_on_resuming_is_refused_and_not_journalled(tmp_path):
    small_campaign(path=tmp_path, goal={"mean": "drag"}).add({"x": 0.5, "h": 1}, {"drag": 1.0})
    with pytest.raises(ValueError, match="Did you mean 'drag'"):
        small_campaign(path=tmp_path, goal={"mean": "darg"})
    assert Campaign.open(tmp_path).goal == {"mean": "drag"}


@pytest.mark.parametrize("setting", [{"goal": {"minimize": "u"}}, {"log_outputs": ["u"]}])
def test_a_setting_that_needs_a_number_is_refused_at_the_first_field(setting):
    campaign = small_campaign(**setting)
    with pytest.raises(ValueError, match="u is a field"):
        campaign.run(Command(["echo", "{x} {h}"], results={"u": {"column": 1, "coordinates": 2}}))
    assert not campaign.runs
    with pytest.raises(ValueError, match="u is a field"):
        campaign.run(lambda x, h: {"u": Field([1, 2 + x])})
    assert [run.status for run in campaign.runs] == ["done"]


def test_a_run_on_a_mesh_that_exists_books_no_meshing(tmp_path):
    command = Command(["echo", "1"], mesh_steps=[["echo", "{h}"]])
    campaign = Campaign({}, {"h": {"values": [1, 0.8, 0.6]}}, budget=500, path=tmp_path, max_runs=1)
    campaign.run(command)
    campaign.max_runs = 2
    run = campaign.ask()
    assert run.meshing_cost > 0
    command.execute(run.point, parent=tmp_path / "runs", mesh=["h"])  # as an attempt that was then killed
    campaign.run(command)
    assert (run.status, run.meshing_cost, run.cost) == ("done", 0, run.seconds)


@pytest.mark.slow
def test_a_log_has_a_line_for_each_run_and_logging_changes_no_choice(capsys):
    def simulate(x, h):
        return {"drag": solver(x, h) if x > 0.15 else math.nan}

    options = {"goal": {"maximize": "drag"}, "units": {"drag": "N"}, "max_runs": 9}
    campaign, quiet = small_campaign(**options), small_campaign(**options)
    quiet.run(simulate)
    campaign.run(simulate, progress=True)
    log = capsys.readouterr().err
    assert "\r" not in log
    for run, line in zip(campaign.runs, log.splitlines(), strict=True):
        result = f"drag = {run.outputs['drag']:.7g} N" if run.outputs else "failed: The output drag is NaN"
        assert line.startswith(f"Run {run.id} at x = ")
        assert f": {result}. Cost {run.cost:.3g}, spent" in line
    assert "The greatest drag is " in line
    assert [run.point for run in campaign.runs] == [run.point for run in quiet.runs]


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    small_campaign(max_runs=1).run(solver, progress=True)
    assert "\rBudget" in capsys.readouterr().err
