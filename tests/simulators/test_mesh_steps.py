"""Meshes that are made once."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gpy_mufi.simulators import Command, SimulatorError
from tests.processes import lines, python, wait_until

MESHER = """
echo 1 > mesh; echo meshed >> $STUDY/count
while [ -e $STUDY/hold ]; do sleep 0.02; done
cat size > mesh; echo Mesh OK
"""


def command(**options):
    steps = [["sh", "-c", "echo $(( $(cat mesh) * $(cat load) )); echo 0 > mesh"]]
    options = {"mesh_steps": [["sh", "mesher.sh"]], "require": "Mesh OK"} | options
    return Command(steps=steps, case="case", derived={"n": "2 * h.cells"}, env={"STUDY": Path.cwd()}, **options)


def run(x=1, h=0.25, simulator=None, **options):
    return (simulator or command()).execute({"x": x, "h": h}, **{"parent": "out/runs", "mesh": ["h"]} | options)


@pytest.fixture(autouse=True)
def _study(write):
    write({"mesher.sh": MESHER, "case/size": "{n}", "case/load": "{x}"})


@pytest.mark.parametrize("parent", ["out/runs", None])
def test_each_mesh_is_made_once(parent):
    simulator = command()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda x, h: run(x, h, simulator, parent=parent), [1, 2, 3, 1], [0.25, 0.25, 0.25, 0.5]))
    assert [execution.answer for execution in runs] == [8, 16, 24, 4]
    assert sum(execution.mesh_seconds is not None for execution in runs) == len(lines(Path("count"))) == 2


def test_only_a_change_in_what_it_is_made_from_gives_a_new_mesh(write):
    run()
    for files, answer, made in [
        ({"case/load": "1{x}"}, 88, False),
        ({"case/size": "{h.cells}"}, 44, True),
        ({"mesher.sh": MESHER + "echo 3 > mesh"}, 33, True),
    ]:
        write(files)
        again = run()
        assert (again.answer, again.mesh_seconds is not None) == (answer, made)


def test_links_and_empty_folders_of_a_mesh_are_copied_as_they_are(write):
    write({"mesher.sh": MESHER + "mkdir empty; ln -s $STUDY/case linked; ln -s nowhere broken"})
    modified = Path("case/size").stat().st_mtime_ns
    folder = run().folder
    assert (folder / "empty").is_dir()
    assert [(folder / name).readlink() for name in ("linked", "broken")] == [Path.cwd() / "case", Path("nowhere")]
    assert Path("case/size").stat().st_mtime_ns == modified


def test_a_mesh_that_needs_an_input_fails():
    with pytest.raises(SimulatorError, match=r"Meshing exited with status 1\. It runs without load"):
        run(simulator=command(mesh_steps=[["cp", "load", "mesh"]]))
    with pytest.raises(ValueError, match="mesh_steps depend on x"):
        run(simulator=command(mesh_steps=[["echo", "{x}"]]))


def test_a_mesh_that_fails_its_check_is_not_kept():
    with pytest.raises(SimulatorError, match="Meshing printed 'Mesh OK'"):
        run(simulator=command(fail_if="OK"))
    assert run().mesh_seconds is not None


@pytest.mark.slow
def test_an_unfinished_mesh_is_never_used_after_a_kill(write):
    write({"hold": ""})
    with python("-c", "from tests.simulators.test_mesh_steps import run; run()") as other:
        wait_until(lambda: lines(Path("count")))
        with ThreadPoolExecutor(2) as pool:
            stopped, waiting = pool.submit(run, stop_file="stop"), pool.submit(run)
            write({"stop": ""})
            assert isinstance(stopped.exception(), KeyboardInterrupt)
            assert len(lines(Path("count"))) == 1
            other.kill()
            Path("hold").unlink()
            assert waiting.result().answer == 8
