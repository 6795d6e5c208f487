import math
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from gpy_mufi import Campaign
from gpy_mufi.cli.config import Config
from tests.processes import ROOT, is_running, lines, python, wait_until

CONFIG = "budget = 12\n[inputs]\nx = [0, 1]\n[fidelities]\nh = [0.25, 1]\n[cost]\nexponents = [2]\n[simulator]\n"


@pytest.mark.slow
def test_the_poisson_config_is_more_accurate_than_its_finest_mesh(cli):
    result = cli("run --out out", ROOT / "configs" / "poisson.toml")
    problem = Config(ROOT / "configs" / "poisson.toml").problem
    finest = math.sqrt(sum((problem.solve(x=x, h=0.079) - problem.exact(x=x)) ** 2 for x in (-1, -0.5, 0, 0.5, 1)) / 5)
    assert float(re.search(r"RMSE against the exact solution: (\S+)", result.out)[1]) < finest
    assert result.err.startswith("Run 0 at x = ")
    assert cli("run --quiet --out out", ROOT / "configs" / "poisson.toml").out == result.out


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_every_config_runs(cli, path):
    if path.stem == "blade":
        try:
            import gmsh  # noqa: F401
        except (ImportError, OSError) as error:
            pytest.skip(f"needs the blade extra: {error}")
    Path("short.toml").write_text("max_runs = 1\n" + path.read_text())
    assert "Runs: 1 done" in cli("run short.toml --out out").out


@pytest.mark.slow
def test_init_run_status_predict_report(cli):
    assert cli("init study").status == 0
    assert "exists already" in cli("init study").err
    config = Path("study/campaign.toml")
    config.write_text(config.read_text().replace("budget = 400", "budget = 100"))
    assert "Stopped on budget" in cli("run study/campaign.toml --out out --workers 2").out
    assert "Order in h" in cli("status out").out
    assert {row["status"] for row in cli("status out --runs").rows} == {"done"}
    Path("points.csv").write_text("X\n1\n2\n")
    rows = cli("predict out --at points.csv").rows
    assert list(rows[0]) == ["x", "y_mean", "y_std", "y_lower", "y_upper"]
    assert [float(row["y_mean"]) for row in rows] == pytest.approx([1 / math.cosh(1), 1 / math.cosh(2)], abs=1e-3)
    assert "Exact solution" in Path(cli("report out").out.strip()).read_text()


def test_ask_and_tell_by_hand(cli):
    Path("c.toml").write_text(CONFIG.replace("12", "30"))
    asked = cli("ask out --config c.toml -q 4").rows
    assert cli("ask out --pending").rows == asked
    for line in ("0 -1.5D-3", "1 --cost 3 y=2 h=0.9", "2 --failed crashed", "3 nan"):
        assert cli(f"tell out {line}").status == 0
    first, second, *rest = Campaign.open("out").runs
    assert (first.outputs, second.point["h"], second.cost) == ({"y": -1.5e-3}, 0.9, 3)
    assert [run.status for run in rest] == ["failed", "failed"]
    assert "already done" in cli("tell out 0 4").err
    assert cli("tell out 0 4 --replace").status == cli("tell out 1 --replace --failed").status == 0
    assert [run.outputs for run in Campaign.open("out").runs[:2]] == [{"y": 4}, {}]


@pytest.mark.slow
def test_a_function_beside_the_config_with_existing_runs(cli, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    Path("sub").mkdir()
    Path("sub/fin_model.py").write_text("def solve(x, h):\n    print('chatter')\n    return x + h * h\n")
    Path("sub/old.csv").write_text("x;h;y\n0,5;0,5;0,75\n")
    text = CONFIG + 'function = "fin_model:solve"\n[existing]\ntable = "old.csv"\n'
    Path("sub/c.toml").write_bytes(text.replace("\n", "\r\n").replace(" = ", "\xa0= ").encode("utf-8-sig"))
    result = cli("run sub/c.toml --out out")
    assert (result.status, "chatter" in result.out) == (0, False)
    assert Campaign.open("out").runs[0].outputs == {"y": 0.75}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("budget", "budgte", "Did you mean 'budget'"),
        ("exponents", "exponent", "Did you mean 'exponents'"),
        ("command", "comand", "Did you mean 'command'"),
        ("12", '"a lot"', "budget must be"),
        ("[0, 1]", "[0, 1", "not valid TOML"),
        ("[0, 1]", "[1, 0]", "inputs.x is reversed"),
        ("[cost]", "seed = 3\n[cost]", "seed"),
        ('["true"]', '"python solve.py"', "list of strings"),
        ('command = ["true"]', 'problem = "poison"', "Did you mean 'poisson'"),
        ('command = ["true"]', 'function = "nowhere:f"', "cannot be imported"),
    ],
)
def test_config_errors_name_the_key(cli, old, new, cause):
    Path("c.toml").write_text((CONFIG + 'command = ["true"]').replace(old, new))
    result = cli("run c.toml --out out")
    assert (result.status, result.out, cause in result.err) == (1, "", True), result.err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "line", ["", "run", "run none.toml --out o", "status none", "tell none x 1", "fit none.csv", "go"]
)
def test_bad_use_gives_a_message(cli, line):
    result = cli(line)
    assert result.status in (1, 2)
    assert "error:" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGKILL, 2)])
def test_a_signal_ends_the_solvers_and_leaves_a_folder_that_resumes(cli, tmp_path, stop, workers):
    script = f"if [ $1 -ge 2 ] && [ ! -e {tmp_path}/go ]; then echo $$ >> {tmp_path}/pids; sleep 600; fi; echo $2"
    Path("solve.sh").write_text(script)
    Path("c.toml").write_text("initial_budget = 12\n" + CONFIG + 'command = ["sh", "solve.sh", "{id}", "{x}", "{h}"]')
    line = f"run c.toml --out out --workers {workers}"
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job starts with it ignored
    process = python("-m", "gpy_mufi", *line.split(), stderr=subprocess.PIPE, preexec_fn=restore)
    wait_until(lambda: len(lines(tmp_path / "pids")) == workers)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (-9 if stop == signal.SIGKILL else 130)
    wait_until(lambda: not any(map(is_running, lines(tmp_path / "pids"))))
    Path("go").touch()
    assert "0 failed, 0 pending" in cli(line).out
    assert sorted(path.name for path in Path("out/runs").glob("*-2")) == ["0002-2", "0003-2"][:workers]


def test_job_scripts_commands_load_no_torch(cli):
    Path("c.toml").write_text(CONFIG)
    cli("ask out --config c.toml -q 2")
    commands = ["tell out 0 1.5", "ask out --pending", "ask out --config c.toml --pending", "status out --runs"]
    code = f"import sys, gpy_mufi.cli as c; assert not any(c.main(s.split()) for s in {commands})"
    assert python("-c", code + "; assert not {'torch', 'scipy', 'matplotlib'} & set(sys.modules)").wait() == 0


def test_check_shows_the_steps_and_names_mistyped_placeholders(cli):
    Path("case").mkdir()
    Path("case/deck").write_text("load {x} mesh {h.cell} nu {1/x}\nvend = {twice}\n")
    simulator = 'case = "case"\nsteps = [["true"], ["cat", "deck"]]\n[derived]\ntwice = "2 * x"\n'
    Path("c.toml").write_text(CONFIG + simulator + "[simulator.results]\nv = { pattern = 'vend = (.*)' }\n")
    result = cli("check c.toml")
    for expected in ("cat deck: ", "v = 1.0", "It took", "{h.cell}", "{1/x}", "never given h"):
        assert expected in result.out
    Path("c.toml").write_text(Path("c.toml").read_text() + "[valid]\nv = [2, 3]\n")
    assert (result.status, "outside its valid range" in cli("check c.toml").err) == (0, True)


@pytest.mark.slow
def test_a_template_that_changes_between_runs_is_named_with_the_first_run_after(cli):
    Path("deck").write_text("{h}\n{x}")
    for runs in (2, 3, 4):
        Path("c.toml").write_text(f"max_runs = {runs}\n" + CONFIG + 'command = ["cat", "deck"]\ntemplates = ["deck"]')
        assert ("has changed" in cli("run c.toml --out out --quiet").err) == (runs == 4)
        Path("deck").write_text("{x}\n{h}" if runs == 3 else "{h}\n{x}")
    assert "has changed in deck, from run 3 on" in cli("status out").out


@pytest.mark.slow
def test_a_run_that_a_closed_pipe_cuts_short_does_not_report_success(cli):
    Path("c.toml").write_text(CONFIG + 'command = ["echo", "{x}"]')
    process = python(
        "-m", "gpy_mufi", "run", "c.toml", "--out", "out", stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    process.stdout.close()
    assert process.wait() == 141


def test_init_copies_a_whole_template_and_overwrites_nothing(cli):
    template = ROOT / "gpy_mufi" / "cli" / "template" / "openfoam"
    assert "gpy-mufi check 'my study/campaign.toml'" in cli("init --solver openfoam", "my study").out
    assert Path("my study/case/system/fvSchemes").read_bytes() == (template / "case/system/fvSchemes").read_bytes()
    Path("my study/campaign.toml").unlink()
    assert "exists already" in cli("init --solver openfoam", "my study").err
    assert not Path("my study/campaign.toml").exists()
