"""What a campaign reports about itself."""

from gpy_mufi import Campaign
from gpy_mufi.campaign.status import run_columns
from tests.processes import python
from tests.toys import small_campaign, solver


def test_diagnostics_name_the_run_and_the_output_and_warnings_add_the_campaign_s_remedy():
    campaign = small_campaign(outputs=["lift", "drag"])
    campaign.fail(campaign.ask())  # so that the ids of the runs differ from the models' rows
    for i in range(18):
        x, h = i / 17, (1, 0.5, 0.25)[i % 3]
        campaign.add({"x": x, "h": h}, {"lift": solver(x, h), "drag": solver(x, h) + 50 * (i == 7)})
    status = campaign.status()
    assert [(found.kind, found.runs, found.output) for found in status.diagnostics] == [("outlier", (8,), "drag")]
    assert "campaign." not in status.diagnostics[0].message
    assert status.warnings == [
        f"{status.diagnostics[0].message} Correct it with campaign.tell(8, result, replace=True), withdraw it with "
        "campaign.fail(8, replace=True), or keep it with campaign.trust(8)."
    ]
    assert [run.id for run in campaign.runs if run.suspect] == [8]


def test_the_table_of_runs_leaves_the_user_s_names_alone():
    campaign = small_campaign()
    campaign.add({"x": 0.5, "h": 1}, {"seconds": 7.0}, cost=2)
    assert list(run_columns(campaign).items()) == [
        ("id", [0]),
        ("x", [0.5]),
        ("h", [1]),
        ("seconds", [7]),
        ("status", ["done"]),
        ("cost", [0]),
        ("run_seconds", [2]),
        ("reason", [None]),
        ("suspect", [False]),
    ]


_WITHOUT_TORCH = """
import sys
from gpy_mufi import Campaign

campaign = Campaign.open(sys.argv[1])
campaign.tell(0, 1.5)
campaign.budget += 1
assert campaign.status().done == len(campaign.runs) == 1
assert "torch" not in sys.modules
"""


def test_opening_telling_and_a_status_without_a_model_do_not_import_torch(tmp_path):
    small_campaign(path=tmp_path).ask()
    assert python("-c", _WITHOUT_TORCH, tmp_path).wait() == 0
    assert Campaign.open(tmp_path).runs[0].outputs == {"y": 1.5}
