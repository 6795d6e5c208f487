"""Choosing where a campaign learns a field, and the names of its axes."""

import re

import numpy as np
import pandas as pd
import pytest

from gpy_mufi import Campaign, Field
from gpy_mufi.campaign.common_points import points_of, stored_points
from gpy_mufi.report import plot_field, write_report
from tests.toys import small_campaign


def history(x, h):
    """Its end moves with the input."""
    time = np.linspace(0, 1 + 3 * x, round(30 / h))
    return {"u": Field(np.exp(-(1 + x) * time) + 0.1 * h**2, time, axes="time")}


def test_a_grid_has_every_combination():
    stored = stored_points({"u": {"bounds": [[0, 1], [2, 4]], "count": [2, 3]}})
    assert points_of(stored["u"]).tolist() == [[0, 2], [0, 3], [0, 4], [1, 2], [1, 3], [1, 4]]


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([0, 1], "must map"),
        ({"u": 21}, "or a grid"),
        ({"u": pd.DataFrame({"z": [0], "r": [1]})}, "by position"),
        ({"u": []}, "1 to 3 numbers"),
        ({"u": [0, float("nan")]}, "NaN"),
        ({"u": {"bounds": [1, 0], "count": 3}}, "needs bounds and count"),
        ({"u": {"bounds": [0, 1]}}, "needs bounds and count"),
        ({"u": {"bounds": [0, 1], "count": 2.5}}, "count"),
        ({"u": {"bounds": [0, 1], "cuont": 3}}, "count"),
        ({"u": {"bounds": [[0, 1]] * 3, "count": 1000}}, "limit"),
    ],
)
def test_bad_points_are_refused(points, words):
    with pytest.raises(ValueError, match=words):
        small_campaign(common_points=points)


@pytest.mark.parametrize(
    ("points", "words"), [({"v": [0]}, "output in common_points"), ({"u": [[0, 0]]}, "2-D"), ({"y": [0]}, "no field")]
)
def test_points_must_suit_the_first_result(points, words):
    campaign = small_campaign(common_points=points)
    run = campaign.ask()
    with pytest.raises(ValueError, match=words):
        campaign.tell(run, history(**run.point) | {"y": 1.0})
    with pytest.raises(ValueError, match=words):
        campaign.add({"x": 0.5, "h": 0.5}, history(0.5, 0.5) | {"y": 1.0})


def test_a_trial_run_must_reach_the_points():
    campaign = small_campaign(common_points={"u": [0.5, 60]})
    assert "does not reach common_points.u" in campaign.check(history).failure


def test_runs_with_their_axes_in_another_order_do_not_turn_the_points():
    mesh = np.stack(np.meshgrid(*[np.linspace(0, 1, 7)] * 2), -1).reshape(-1, 2)
    campaign = small_campaign(common_points={"u": [[1, 0]]})
    for i, h in enumerate([1, 0.5, 0.25, 0.7]):
        order = [1, 0] if i else [0, 1]
        field = {"values": 3 * mesh[:, 0] + i / 3, "coordinates": mesh[:, order], "axes": ["rz"[j] for j in order]}
        campaign.add({"x": i / 3, "h": h}, {"u": field})
    campaign.fail(0, "withdrawn", replace=True)
    assert float(campaign.predict({"x": [0.5]}).mean) == pytest.approx(3.5, abs=0.1)


def test_axes_are_named_by_a_frame_and_checked():
    assert Field([1, 2], pd.DataFrame({"r": [0, 1], "z": [0, 1]})).axes == ("r", "z")
    assert Field([1, 2], pd.DataFrame([0, 1])).axes == ()
    with pytest.raises(ValueError, match="each of its 1 coordinates"):
        Field([1, 2], [0, 1], axes=["r", "z"])


@pytest.mark.slow
def test_chosen_points_rescue_runs_that_end_apart_and_the_report_names_their_axis(tmp_path):
    campaign = small_campaign(path=tmp_path, budget=100)
    for x, h in zip(np.linspace(0, 1, 12).tolist(), [1, 0.5, 0.25] * 4, strict=True):
        campaign.add({"x": x, "h": h}, history(x, h))
    assert "common_points" in " ".join(campaign.status().warnings)
    campaign.common_points = {"u": {"bounds": (0, 1), "count": 11}}
    campaign = Campaign.open(tmp_path)
    assert campaign.predict({"x": [0.5]}).mean[0].numpy() == pytest.approx(np.exp(-0.15 * np.arange(11)), abs=2e-3)
    assert plot_field(campaign.model).get_xlabel() == "time"

    write_report(campaign, tmp_path / "report.html")
    page = re.sub(r"base64,[^\"]*", "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert re.search(r"of 132 values inside.*Finest runs held out.*at time = ", page, re.DOTALL)
    assert "at 120 points" in page
    assert not re.search("[0-9a-f]{32}", page)
