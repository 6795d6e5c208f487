"""Programs as simulators, with real subprocesses."""

import sys

import pytest

from gpy_mufi import Command
from gpy_mufi.campaign import SimulatorError
from tests.processes import lines
from tests.toys import small_campaign


@pytest.fixture
def command(tmp_path):
    def build(code, *arguments, **options):
        (tmp_path / "my solver.py").write_text(f"import json, os, subprocess, sys, time\n{code}")
        return Command([sys.executable, "my solver.py", *arguments], directory=tmp_path, **options)

    return build


@pytest.mark.parametrize(
    ("printed", "result"),
    [
        ("iteration 1\n  1.0D-03 \n\n", 1e-3),
        ('step\r\n{"drag": 2, "h": 0.5}\r\n', {"drag": 2, "h": 0.5}),
        ("\x1b[1m-4\x1b[0m", -4),
    ],
)
def test_the_result_is_the_last_line(command, printed, result):
    assert command(f"sys.stdout.write({printed!r})")(x=1.0) == result


def test_arguments_are_filled_in_and_reach_no_shell(command):
    echo = command("print(json.dumps(sys.argv[1:]))", "{x}", "--n={h.cells}", "{x:.2f}", "$HOME; ls *", "{{x}}")
    assert echo(x=0.1 + 0.2, h=1 / 49) == ["0.30000000000000004", "--n=49", "0.30", "$HOME; ls *", "{x}"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_templates_files_result_file_and_logs(command, tmp_path, encoding):
    (tmp_path / "case.in").write_bytes("größe { h {h:.3f}; }\r\n".encode(encoding))
    (tmp_path / "data.txt").write_text("7")
    code = "print('hello'); open('out.json', 'w').write('{\\n\"y\": %s\\n}' % open('data.txt').read())"
    campaign = small_campaign(path=tmp_path / "study", max_runs=1)
    campaign.run(command(code, "{x}", templates=["case.in"], files=["data.txt"], result="out.json"))
    (run,), folder = campaign.runs, tmp_path / "study" / "runs" / "0000"
    assert run.outputs == {"y": 7}
    assert (folder / "case.in").read_bytes() == f"größe {{ h {run.point['h']:.3f}; }}\r\n".encode(encoding)
    assert lines(folder / "stdout.log") == ["hello"]


@pytest.mark.parametrize(
    ("code", "options", "reason"),
    [
        ("print(1); sys.exit('bad mesh')", {}, "(?s)status 1.*bad mesh"),
        ("os.kill(os.getpid(), 9)", {}, "signal 9"),
        ("print('1.5 metres')", {}, "no readable result"),
        ("print('NaN?')", {}, "no readable result"),
        ("open('r', 'w').write('{\\n\"a\": 1,\\n}')", {"result": "r"}, "r is not valid JSON.*line 3"),
        ("print(1)", {"result": "out.txt"}, "wrote no file out.txt"),
    ],
)
def test_failures_give_their_reason(command, code, options, reason):
    with pytest.raises(SimulatorError, match=reason):
        command(code, **options)(x=1.0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["no-such-solver"], "not found"),
        ([sys.executable, "{xx}"], "Did you mean 'x'"),
        ([sys.executable, "{h.cells}"], "whole cells"),
    ],
)
def test_a_mistake_is_refused_before_any_run_is_paid_for(arguments, cause):
    campaign = small_campaign()
    with pytest.raises(ValueError, match=cause):
        campaign.run(Command(arguments))
    assert not campaign.runs


def test_a_data_file_beside_the_config_is_read_but_never_written(command, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/mesh.txt").write_text("7")
    (tmp_path / "in/case.txt").write_text("{x}")
    code = "print(sum(float(open(name).read()) for name in sys.argv[1:])); open(sys.argv[1], 'w').write('0')"
    assert command(code, "in/mesh.txt", "in/case.txt", templates=["in/case.txt"])(x=0.5) == 7.5
    assert command(code, "in/mesh.txt", files=["in"])(x=0.5) == 7
    assert (tmp_path / "in/mesh.txt").read_text() == "7"


def test_an_input_that_the_solver_never_gets_gives_a_warning(command):
    with pytest.warns(UserWarning, match="never given x"):
        small_campaign(max_runs=1).run(command("print(1)", "{h}"))


@pytest.mark.parametrize(("indent", "file"), [(1, "out.json"), (None, "out.json"), (None, None)])
def test_json_of_any_length(command, indent, file):
    target = f"open({file!r}, 'w')" if file else "sys.stdout"
    code = f"print('solving'); json.dump({{'drag': 0.3, 'notes': ['x' * 99] * 20000}}, {target}, indent={indent})"
    assert command(code, result=file)(x=1.0)["drag"] == 0.3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": None}, "either command"),
        ({"command": ["true"]}, "either command"),
        ({"steps": []}, "steps is empty"),
        ({"steps": ["mesh", "solve"]}, "list of lists"),
        ({"mesh_steps": [["mesh", 4]]}, "step 1 of mesh_steps must be a list of strings"),
        ({"case": "nowhere"}, "no folder"),
        ({"env": {"A": [1]}}, "a string or a number"),
        ({"fail_if": "*ERROR"}, "not a regular expression"),
        ({"require": ""}, "not empty"),
        ({"delete": ["../*"]}, "inside the run's own folder"),
        ({"derived": {"nu": "1 /"}}, "derived nu: .* not arithmetic"),
        ({"derived": {"id": "1"}}, "cannot be a name"),
        ({"result": "a", "results": {"y": {"file": "a"}}}, "Keep one"),
        ({"results": {"y": "a.dat"}}, "must be a table"),
        ({"results": {"y": {"file": "a", "colum": 1}}}, "Did you mean 'column'"),
        ({"results": {"y": {"file": "a", "column": 0}}}, "counted from 1"),
        ({"results": {"y": {"file": "a", "take": "maximum"}}}, "Did you mean"),
        ({"results": {"y": {"file": "/a"}}}, "inside the run's own folder"),
        ({"results": {"y": {"pattern": "(a)(b)"}}}, "several groups"),
        ({"results": {"y": {"pattern": "a", "column": 1}}}, "do not go together"),
        ({"results": {"y": {"file": "a", "coordinates": 1}}}, "needs column"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        Command(**{"steps": [["true"]]} | options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"derived": {"nu": "1 / re"}}, "derived nu: .*Did you mean 'Re'"),
        ({"derived": {"a": "b", "b": "h"}}, "defined above"),
        ({"derived": {"h": "1"}}, "also an input"),
        ({"derived": {"a": "2 * metal"}}, "not a number"),
        ({"derived": {"n": "2 * h.cells"}, "env": {"N": "{n}"}}, "whole cells"),
        ({"env": {"N": "{Re:d}"}}, "in env N has no valid format"),
        ({"steps": [["true"], ["no-such-solver"]]}, "not found"),
        ({"derived": {"nu": "1 / Re"}, "mesh_steps": [["echo", "{nu}"]]}, "mesh_steps depend on Re"),
    ],
)
def test_check_refuses_mistakes(options, cause):
    point = {"Re": 2.0, "metal": "steel", "h": 0.3}
    with pytest.raises(ValueError, match=cause):
        Command(**{"steps": [["true"]]} | options).check(list(point), ["h"], True, mesh=["h"], example=point)
