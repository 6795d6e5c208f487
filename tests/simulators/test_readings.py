"""Results from tables, patterns and formulas, and the files that they are read from."""

from pathlib import Path

import pytest

from gpy_mufi.simulators import Command, Field, SimulatorError

FORCES = "# Force\n# CofR : (0 0 0)\n#\n# Time \t(total_x total_y)\tCd(f)\n1\t(2 -3)\t4\n2\t(5 -1.5e0)\t6\n"
HISTORY = "".join(f"{i} {i}\n" for i in range(10))
TWO_TIMES = "U at time 0.5\n1 4\n2 8\n\nU at time 1.0\n1 1\n2 3\n"


@pytest.fixture
def read(write):
    def run(content, file="out.dat", **entry):
        if content is not None:
            write({"source": content})
        return Command(["cp", "source", file], results={"y": {"file": file, **entry}})()["y"]

    return run


@pytest.mark.parametrize(
    ("content", "entry", "value"),
    [
        (FORCES, {"column": 3}, -1.5),
        (FORCES, {"column": "total_x", "take": "mean"}, 3.5),
        (FORCES, {"column": "Cd(f)", "take": "first"}, 4),
        (FORCES.encode("utf-16"), {"column": "total_y", "take": "min"}, -3),
        ("\n displacements (vx,vy) for set TIP and time 0.1E+01\n\n  26 1.0D-03 2.5-103\n", {"column": 3}, 2.5e-103),
        ('t,note,"drag [N]"\r\n1,,7\r\n2,all well,3\r\n', {"column": "drag", "take": "max"}, 7),
        ("t\ta\tb\n1\t\t3\n", {"column": "b"}, 3),
        ("t;u\n0,5;1,25\n", {"column": "u"}, 1.25),
        ("0,5 1,25\n", {"column": 2}, 1.25),
        ("1, (2,3)\n", {"column": 3}, 3),
        ("lift 2\ndrag 3\n", {"column": 2}, 3),
        ("1 nan\n2 5\n-----\nEnd\n", {"column": 2}, 5),
        ("4.5", {}, 4.5),
        ("1 0\n2 -999.999\n", {"column": 2, "take": "min"}, -999.999),
        ("1 -1e300\n2 5\n", {"column": 2}, 5),
        (FORCES, {"column": 3, "take": "absmax"}, 3),
        (HISTORY, {"column": 2, "take": "mean", "last": 0.3}, 8),
        (HISTORY, {"column": 2, "take": "mean", "last": 4}, 7.5),
        (HISTORY, {"column": 2, "take": "min", "last": 1}, 9),
        (HISTORY, {"column": 2, "take": "min", "last": 1.0}, 0),
        (HISTORY, {"pattern": r"^\d+ (\S+)", "take": "first", "last": 2}, 8),
        (TWO_TIMES, {"column": 2, "take": "mean", "last": 1}, 2),
        (TWO_TIMES, {"column": 2, "take": "max"}, 8),
        ("a 2\nb 3\ntotal 5\n", {"column": 2, "take": "max"}, 3),
        ("a 2\nb 3\ntotal 5\n", {"column": 2}, 5),
        ("inlet 300\nmiddle 350\nmax 352\n", {"column": 2, "take": "max"}, 352),
        ("# Time U p\n1 (2 3 6) 4\n", {"column": "U", "component": "magnitude"}, 7),
        ("# Time U p\n1 (2 3 nan) 4\n", {"column": "U", "component": 2}, 3),
        ("# Time sigma\n1 (0 0 0 5 0 0)\n", {"column": "sigma", "component": "mises"}, 5),  # OpenFOAM's fourth is yy
        ("1 0 0 0 5 0 0\n", {"column": [2, 3, 4, 5, 6, 7], "component": "mises"}, 75**0.5),
        ("r = 3, n = 1\nr = 2e-1, n = 2", {"pattern": r"^r = (\S+)"}, 0.2),
    ],
)
def test_numbers(read, content, entry, value):
    assert read(content, **entry) == value


@pytest.mark.parametrize(
    ("content", "entry", "cause"),
    [
        (FORCES, {"column": 5}, "4 columns, so no column 5"),
        (FORCES, {"column": "totl_x"}, "Did you mean 'total_x'"),
        (FORCES, {}, "Set column"),
        (FORCES + "3\t(5", {"column": 2}, "line 7.* does not have the 4 columns"),
        ("# Time U p\n1 1 2 3 4\n", {"column": "p"}, "Give the number"),
        ("# Time U p\n1 (1 2 3) 4\n", {"column": "U"}, "3 components. Set component"),
        ("1 (1 2 3)\n", {"column": 2, "component": "magnitude"}, "no vector"),
        ("1 -1e+300\n", {"column": 2}, "-1e\\+300 stands for a missing value"),
        ("1 2\n2 -9999\n3 2\n", {"column": 2, "take": "mean"}, "-9999 stands for a missing value"),
        ("p = 1e37\n", {"pattern": r"p = (\S+)"}, "missing value"),
        ("3\n0.5\n0.2\n0.7\n", {"take": "max"}, "line 1 seems to count the rows"),
        (HISTORY, {"column": 2, "take": "mean", "last": 11}, "10 rows, and last asks for 11"),
        (TWO_TIMES, {"column": 2, "take": "mean"}, "written 2 times. Set last"),
        ("1 2\n2 -nan\n", {"column": 2}, "line 2: '-nan' is not a number"),
        ("1 nan\n2 1\n", {"column": 2, "take": "max"}, "line 1"),
        ("1\nNaN\n", {}, "line 2"),
        ("1\n*****\n", {}, "line 2"),
        ("1 2\n3 warnings\n", {"column": 1}, "line 2"),
        ("1,2\nabout 2,3\n3,4\n", {"column": 2, "take": "mean"}, "line 2"),
        ("t,u\nabout 1,2\n3,4\n", {"column": 2, "take": "mean"}, "line 2"),
        ("# t u\n", {"column": 1}, "no row"),
        ("r = 1\nr = nan\n", {"pattern": r"r = (\S+)"}, "not a number"),
        ("r = 1\n", {"pattern": r"s = (\S+)"}, "nothing matches"),
    ],
)
def test_what_cannot_be_read_fails_the_run(read, content, entry, cause):
    with pytest.raises(SimulatorError, match=f"gave no y in out.dat: .*{cause}"):
        read(content, **entry)


def test_a_pattern_in_what_any_step_prints():
    steps = [["sh", "-c", "echo vend = 2 >&2"], ["echo", "done"]]
    assert Command(steps=steps, results={"v": {"pattern": r"vend\s*=\s*(\S+)"}})() == {"v": 2}


def test_a_field_from_columns(read):
    assert read(FORCES, column=4, coordinates="Time") == Field([4, 6], [1, 2])
    assert read(FORCES, column=4, coordinates=[2, 3]) == Field([4, 6], [[2, -3], [5, -1.5]])


def test_a_field_that_is_written_for_each_time_is_the_latest(read):
    assert read(TWO_TIMES, column=2, coordinates=1) == Field([1, 3], [1, 2])
    assert read(TWO_TIMES, column=2, coordinates=1, block="time 0.5") == Field([4, 8], [1, 2])
    assert read(HISTORY, column=2, coordinates=1, last=2) == Field([8, 9], [8, 9])


def test_formulas_use_other_results_in_any_order_and_the_inputs():
    results = {
        "cd": {"formula": "drag / (0.5 * speed^2) * (shape == 'blunt')"},
        "drag": {"formula": "pressure + viscous"},
        "pressure": {"column": 2},
        "viscous": {"column": 3},
        "shear": {"column": 3, "coordinates": 1},
        "scaled": {"formula": "shear / drag"},
    }
    command = Command(["printf", "1 9 1\\n2 6 2"], results=results)
    found = command(speed=2.0, shape="blunt")
    assert list(found) == list(results)
    assert (found["drag"], found["cd"], found["scaled"]) == (8, 4, Field([0.125, 0.25], [1, 2]))
    assert sorted(command.field_outputs) == ["scaled", "shear"]
    with pytest.raises(SimulatorError, match=r"gave no cd from .* NaN or infinite"):
        command(speed=0.0, shape="blunt")
    with pytest.raises(ValueError, match="Did you mean 'sped'"):
        command.check(["sped", "shape"], [], local=False)


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ({"a": {"formula": "b"}, "b": {"formula": "a"}}, "use each other"),
        ({"a": {"formula": "1", "column": 1}}, "do not go together"),
        ({"a": {"column": 1, "last": 0.5}}, 'Add take = "mean"'),
        ({"a": {"column": 1, "last": 2.5, "take": "max"}}, "last is a share"),
        ({"a": {"column": 1, "last": True, "take": "max"}}, "last is a share"),
        ({"a": {"column": 1, "block": 2}}, "block is some text"),
        ({"a": {"column": [1, 2]}}, "several columns need component"),
        ({"a": {"column": 1, "component": "tresca"}}, "'mises' or 'magnitude'"),
    ],
)
def test_an_entry_that_cannot_work_is_refused_before_any_run(results, message):
    with pytest.raises(ValueError, match=message):
        Command(["true"], results=results)


def read_glob(write, files, pattern, **point):
    write({f"made/{name}": text for name, text in files.items()})
    command = Command(
        ["sh", "-c", 'cp -r "$MADE"/. .'], env={"MADE": Path("made").absolute()}, results={"y": {"file": pattern}}
    )
    return command(**point)["y"]


@pytest.mark.parametrize(
    "names",
    [
        ["processor0/f.dat", "processor2/f.dat"],
        ["f_rank1.dat", "f_rank2.dat"],
        ["f_p0.dat", "f_p1.dat"],
        ["f-00005.0000.dat", "f-00005.0001.dat"],
        ["f-00000.0000.dat", "f-00000.0001.dat", "f-00001.0000.dat", "f-00001.0001.dat"],
        ["f_0_10.dat", "f_0_20.dat", "f_1_10.dat", "f_1_20.dat"],
    ],
)
def test_a_file_for_each_process_is_not_taken_for_a_series_in_time(write, names):
    with pytest.raises(SimulatorError, match="for each process"):
        read_glob(write, dict.fromkeys(names, "1"), "**/f*.dat")


@pytest.mark.parametrize(
    "names",
    [
        ["0.5/f.dat", "0.75/f.dat", "1/f.dat"],
        ["0/f_0.dat", "1/f_1.dat"],
        ["f_00.0.dat", "f_00.1.dat"],
        ["1000.1/f.dat", "1000.2/f.dat"],
        ["f_01.25.dat", "f_01.5.dat", "f_10.00.dat"],
        ["f_part_100.dat", "f_part_200.dat"],
        ["f_rank0_009.dat", "f_rank0_010.dat"],
    ],
)
def test_the_latest_of_a_series_in_time_is_read(write, names):
    assert read_glob(write, {name: str(i) for i, name in enumerate(names, 1)}, "**/f*.dat") == len(names)


@pytest.mark.parametrize("label", ["[0_90]s", "M*"])
def test_a_label_in_a_glob_matches_only_itself(write, label):
    files = {f"{label}-1.dat": "1", "0s-1.dat": "2", "M8-1.dat": "3"}
    assert read_glob(write, files, "{kind}-*.dat", kind=label) == 1


def test_no_result_lies_outside_the_folder_of_its_run():
    with pytest.raises(ValueError, match="inside the run's own folder"):
        Command(["true"], result="../out.txt")
    with pytest.raises(SimulatorError, match="outside the run's own folder"):
        Command(["true"], result="{kind}/out.txt")(kind="..")


def test_a_setting_of_a_command_takes_effect_or_cannot_be_assigned():
    command = Command(["sleep", "5"])
    with pytest.raises(AttributeError, match="Build a new Command"):
        command.steps = [["true"]]
    command.timeout = 0.05
    with pytest.raises(SimulatorError, match="time"):
        command()
