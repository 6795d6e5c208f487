"""A case folder, run in steps."""

import os
import shutil
from pathlib import Path

import pytest

from gpy_mufi.simulators import Command, SimulatorError, folders, logs


def sh(script, **options):
    return Command(["sh", "-c", script], **options)


def test_a_case_keeps_its_paths_and_is_filled_in(write, monkeypatch):
    monkeypatch.setattr(folders, "_MAX_FILLED_BYTES", 100)
    kept = {"mesh.bin": b"\0{Re}", "large.msh": b"{Re}" * 30}
    write({f"case/{name}": data for name, data in kept.items()})
    write({"case/a/in": "{ nu {nu}; n {n} {ribs:d}; {metal} ${Re} }\r\n", "case/out/journal.jsonl": ""})
    Path("case/empty").mkdir()
    command = sh("echo $N", case="case", derived={"nu": "1 / Re", "n": "round(h.cells / nu)"}, env={"N": "{n}"})
    run = command.execute({"Re": 4.0, "ribs": 3, "metal": "{Re}", "h": 0.1}, run_id=7, parent="runs")
    assert run == (40, Path("runs/0007").absolute(), None, 0.0)
    assert (run.folder / "a/in").read_bytes() == b"{ nu 0.25; n 40 3; {Re} ${Re} }\r\n"
    assert {name: (run.folder / name).read_bytes() for name in kept} == kept
    assert (run.folder / "empty").is_dir()
    assert not (run.folder / "out").exists()


def test_scripts_modes_and_links(write):
    write({"case/run": "#!/bin/sh\nset -e; echo 0 > shared/n; echo $(( {n} + $(cat alias) ))", "elsewhere/n": "5"})
    write({"case/deep/in": "{n}", "deep/in": "100"})
    Path("case/run").chmod(0o555)
    Path("case/alias").symlink_to(Path("case/deep/in").absolute())
    Path("case/shared").symlink_to("../elsewhere")
    run = Command(["./run"], case="case").execute({"n": 2})
    assert run.answer == 4
    assert (run.folder / "run").stat().st_mode & 0o777 == 0o755
    assert Path("elsewhere/n").read_text() == "5"
    assert [Command(["cat", name], case="case")(n=2) for name in ("deep/in", "case/deep/in")] == [2, 2]
    Path("case/up").symlink_to("..")
    with pytest.raises(ValueError, match="a folder that holds it"):
        Command(["./run"], case="case")(n=2)


def test_braces_in_the_directory_name_are_not_placeholders(write):
    write({"{x}/solve.sh": "echo $1"})
    assert Command(["sh", "solve.sh", "{x}"], directory="{x}")(x=2) == 2


def test_two_templates_with_the_same_name_are_refused(write):
    write({"a/in": "", "b/in": ""})
    with pytest.raises(ValueError, match="both be copied to in"):
        sh("true", templates=["a/in", "b/in"])


def test_steps_run_in_turn_and_may_build_their_programs(write):
    write({"built": "#!/bin/sh\necho 99"})
    Path("built").chmod(0o755)
    steps = [["sh", "-c", "printf 1; cp $(which echo) built"], ["./built", "{x}"]]
    seen = []
    run = Command(steps=steps).execute({"x": 2.5}, on_step=lambda argv, _, status: seen.append((argv, status)))
    assert run.answer == 2.5
    assert seen == [(steps[0], 0), ([str(run.folder / "built"), "2.5"], 0)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": [["false"], ["echo", "1"]]}, "status 1 in step 1, false"),
        ({"steps": [["echo", "1"], ["true"]]}, "no readable result"),
        ({"steps": [["no-such-solver"]]}, "could not start no-such-solver"),
        ({"command": ["echo", "1"], "require": ["1", "converged"]}, "never printed 'converged'"),
        ({"command": ["sh", "-c", "echo a *ERROR b >&2; echo 1"], "fail_if": r"\*ERROR"}, r"printed 'a \*ERROR b'"),
        ({"command": ["echo", "{y}"], "derived": {"y": "1 / x"}}, "y = 1 / x is inf"),
    ],
)
def test_a_failure_names_its_cause(options, cause):
    with pytest.raises(SimulatorError, match=cause):
        Command(**options)(x=0.0)


def test_a_long_log_is_searched_whole(monkeypatch):
    monkeypatch.setattr(logs, "_BLOCK", 50)
    monkeypatch.setattr(logs, "_OVERLAP", 12)
    results = {take: {"pattern": r"^(\d+)\n\d", "take": take} for take in ("first", "mean", "last")}
    assert sh("seq 1000", results=results, require="^2\n3$", fail_if="^0")() == {"first": 1, "mean": 500, "last": 999}


@pytest.mark.parametrize("script", ["true", "touch out.dat"])
@pytest.mark.parametrize("reading", [{"result": "out.dat"}, {"results": {"y": {"file": "*.dat"}}}])
@pytest.mark.parametrize("source", [{"case": "case"}, {"files": ["out.dat"]}, {"templates": ["out.dat"]}, {}])
def test_a_stale_file_is_not_taken_as_the_result(write, source, reading, script):
    write({"case/out.dat": "7\n", "out.dat": "7\n"})
    with pytest.raises(SimulatorError, match=r"wrote no file|no readable result"):
        Command(["sh", "-c", script, "out.dat"], **source, **reading)()


def test_only_what_the_run_wrote_is_read(write):
    write({"case/post/900/f": "-7\n", "case/log.dat": "# t u\n1 -7\n", "case/same": "3\n"})
    results = {"a": {"file": "post/*/f"}, "b": {"file": "*.dat", "column": "u", "take": "min"}, "c": {"file": "same"}}
    script = "for t in 9 10 0.5; do mkdir post/$t; echo $t > post/$t/f; done; echo 1 2 >> log.dat; echo 3 > same"
    assert sh(script, case="case", results=results)() == {"a": 10, "b": 2, "c": 3}
    with pytest.raises(SimulatorError, match=r"several files .*a\.dat, b\.dat"):
        sh("echo 1 | tee a.dat b.dat", results={"y": {"file": "*.dat"}})()


def test_delete_stays_inside_the_folder(write, tmp_path):
    write({"case/p0/a": "", "case/deep/er/b.vtk": "", "case/keep": "", "other/c.vtk": ""})
    script = f"ln -s {tmp_path}/other link; echo 1 > out"
    run = sh(script, case="case", result="out", delete=["p*", "**/*.vtk", "link/*", "out", "{up}/other"]).execute(
        {"up": "../.."}, parent="runs"
    )
    assert sorted(os.listdir(run.folder)) == ["deep", "keep", "link", "stderr.log", "stdout.log"]  # noqa: PTH208
    assert not (run.folder / "deep/er/b.vtk").exists()
    assert Path("other/c.vtk").exists()


def test_the_fingerprint_names_what_changed_and_ignores_the_location(write):
    write({"a/case/0/U": "1", "a/solve.py": "", "a/data": "", "a/case/out": ""})
    shutil.copytree("a", "b")

    def fingerprint(folder, **options):
        arguments = ["python", Path(folder, "solve.py").absolute(), "data"]
        return Command(arguments, case="case", result="out", directory=folder, **options).fingerprint()

    before = fingerprint("a")
    assert list(before) == ["the command", "case/0/U", "data", "solve.py"]
    assert fingerprint("b", timeout=5) == before
    write({"b/solve.py": "2"})
    assert {name for name, _ in fingerprint("b", env={"A": 1}).items() - before.items()} == {"the command", "solve.py"}


def test_the_fingerprint_is_the_one_that_stored_journals_hold():
    options = {"env": {"A": 1}, "derived": {"n": "2 * x"}, "results": {"y": {"file": "out", "column": 2}}}
    command = Command(steps=[["solver", "{n}"]], mesh_steps=[["mesher"]], **options)
    assert command.fingerprint() == {"the command": "88d349733b1a9b11"}


def test_mistyped_and_unused_placeholders_are_diagnosed(write):
    write({"case/in": "n {h.cell}; nu {1/Re}; r {re}; t { load }; {h}"})
    messages = sh("true", case="case", derived={"dt": "h"}).doubts(["Re", "load", "h"])
    starts = ["{h.cell} in case/in", "{1/Re} in case/in", "{re} in case/in", "{ load } in case/in"]
    starts += [f"The solver is never given {name}." for name in ("Re", "load", "dt")]
    assert [message[: len(start)] for message, start in zip(messages, starts, strict=True)] == starts
    assert messages[0].endswith("Did you mean {h.cells}?")


def test_braces_of_other_languages_are_not_diagnosed(write):
    code = """{Re} {x} {h.cells}
    lid { type wall; } nu #eval{ 1/$Re }; a #eval{1.0/{Re}}; b #eval {2*Re}; list 3{0}
    if (a) {x++;} double v[] = { x }; int n{x + 1}; Point(1) = {0, 0, x, h}; Line{1:4}; f = function(x) { 2 * x }
    echo ${RE} ${x} ${h:-1} {a,b} {1..3}; awk '{print}' '{next}'; find -exec rm {} + ; f"{n} {X} {res} {i}" {"x": 1}
    """
    write({"case/in": code})
    assert sh("true", case="case").diagnostics(["Re", "x", "h"]) == []
