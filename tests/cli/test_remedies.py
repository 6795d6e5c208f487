"""One finding gets a remedy in the terms of each front end: Python, the command line and the page."""

import html
import re
from pathlib import Path

import numpy as np
import pytest

from gpy_mufi import Campaign, ConvergenceWarning, PowerLawCost, fit_surrogate
from gpy_mufi.campaign.status import REMEDIES as CAMPAIGN_PYTHON_REMEDIES
from gpy_mufi.cli.remedies import CAMPAIGN_REMEDIES, TABLE_REMEDIES
from gpy_mufi.models.diagnostics import REMEDIES as MODEL_REMEDIES
from gpy_mufi.report.page import REMEDIES as PAGE_REMEDIES

PYTHON = re.compile(r"campaign\.\w+\(|=True|=False")
FLAG = re.compile(r"--[a-z]|gpy-mufi (tell|fit|run)")
OUTLIER = 5


def runs_with_an_outlier():
    x, h = np.linspace(0, 1, 15), np.tile([1, 0.5, 0.25], 5)
    y = np.sin(2 * x) + 0.1 * h**2
    y[OUTLIER] += 5
    return np.column_stack([x, h, y])


def page_warnings(path):
    text = Path(path).read_text(encoding="utf-8")
    return [html.unescape(warning) for warning in re.findall(r"Warning\.</strong> (.*)</p>", text)]


@pytest.mark.parametrize(
    ("remedies", "foreign"),
    [
        (MODEL_REMEDIES, FLAG),
        (CAMPAIGN_PYTHON_REMEDIES, FLAG),
        (CAMPAIGN_REMEDIES, PYTHON),
        (TABLE_REMEDIES, PYTHON),
        (PAGE_REMEDIES, PYTHON),
        (PAGE_REMEDIES, FLAG),
    ],
)
def test_no_remedy_uses_the_terms_of_another_front_end(remedies, foreign):
    assert not [remedy for remedy in remedies.values() if foreign.search(remedy)]


def test_the_command_line_has_a_remedy_wherever_python_has_one():
    assert CAMPAIGN_REMEDIES.keys() >= CAMPAIGN_PYTHON_REMEDIES.keys()
    assert TABLE_REMEDIES.keys() >= MODEL_REMEDIES.keys()


@pytest.mark.slow
def test_an_outlier_in_a_table(cli):
    runs = runs_with_an_outlier()
    with pytest.warns(ConvergenceWarning, match="robust=False") as caught:
        fit_surrogate(runs[:, :2], runs[:, 2])
    assert not FLAG.search(str(caught[0].message))

    np.savetxt("t.csv", runs, delimiter=",", header="x,h,y", comments="")
    line = "fit t.csv --inputs x --fidelities h --outputs y"
    printed = cli(f"{line} --report page.html").err
    assert "keep it with --no-robust" in printed
    assert not PYTHON.search(printed)
    assert f"Row {OUTLIER}" not in cli(f"{line} --no-robust").err  # the advice works

    (warning,) = page_warnings("page.html")
    assert warning.startswith(f"Row {OUTLIER} ")
    assert warning.endswith("mark it as trusted.")
    assert not PYTHON.search(warning)
    assert not FLAG.search(warning)


@pytest.mark.slow
def test_an_outlier_in_a_campaign(cli):
    campaign = Campaign({"x": (0, 1)}, {"h": (0.25, 1)}, cost=PowerLawCost(2.0), budget=20, path="out")
    for x, h, y in runs_with_an_outlier():
        campaign.add({"x": x, "h": h}, y)
    in_python = str(campaign.status())
    assert f"campaign.trust({OUTLIER})" in in_python
    assert not FLAG.search(in_python)

    for printed in (cli("status out").out, cli("predict out").err):
        assert f"`gpy-mufi tell DIR {OUTLIER} VALUE --replace`" in printed
        assert not PYTHON.search(printed)

    (warning,) = page_warnings(cli("report out").out.strip())
    assert warning.startswith(f"Run {OUTLIER} ")
    assert warning.endswith("mark it as trusted.")

    cli(f"tell out {OUTLIER} {np.sin(2 * 5 / 14) + 0.1 * 0.25**2} --replace")  # the advice works
    assert "Warning" not in cli("status out").out


def test_a_warning_that_is_issued_during_a_run(cli):
    simulator = '[simulator]\ncommand = ["cat", "deck"]\ntemplates = ["deck"]'
    for runs, deck in enumerate(["{h}", "edited\n{h}"], 1):
        Path("deck").write_text(deck)
        Path("c.toml").write_text(
            f"budget = 99\nmax_runs = {runs}\n[fidelities]\nh = [0.25, 1]\n[cost]\nexponents = [2]\n{simulator}"
        )
        printed = cli("run c.toml --out out --quiet").err
    assert "The simulator has changed" in printed
    assert "`gpy-mufi tell DIR ID --failed --replace`" in printed
    assert not PYTHON.search(printed)
