"""Files of several tables, and the ways in which solvers name their columns."""

import pytest

from gpy_mufi.tables.solver_output import SolverOutput

CALCULIX = """
 displacements (vx,vy,vz) for set TIP and time  0.1000000E+01

         2  2.0E-02  1.0E-17  0.0E+00
         3  3.0E-02  1.0E-17  0.0E+00

 forces (fx,fy,fz) for set ROOT and time  0.1000000E+01

         4 -1.0E+02  0.0E+00  0.0E+00
         5 -3.0E+02  0.0E+00  0.0E+00

 total force (fx,fy,fz) for set ROOT and time  0.1000000E+01

       -4.0E+02  0.0E+00  0.0E+00

 stresses (elem, integ.pnt.,sxx,syy,szz,sxy,sxz,syz) for set E and time  0.1000000E+01

         1   1  4.0E+02 1.0E+00 0.0E+00 0.0E+00 0.0E+00 0.0E+00

     E I G E N V A L U E   O U T P U T

 MODE NO    EIGENVALUE    FREQUENCY

      1   0.9E+11   0.5E+05

                    E I G E N V A L U E    N U M B E R     1

 displacements (vx,vy,vz) for set TIP and time  0.2000000E+01

         2  6.0E+02  1.0E-17  0.0E+00
         3  7.0E+02  1.0E-17  0.0E+00

 forces (fx,fy,fz) for set ROOT and time  0.2000000E+01

         4  1.0E+08  0.0E+00  0.0E+00
         5  2.0E+08  0.0E+00  0.0E+00
"""
ABAQUS = """Source 1
---------

   Frame: Increment      1: Step Time =    1.000

Field Output reported at nodes for part: {part}

   Element Label     Int         S.Mises           S.S11
                      Pt          @Loc 1          @Loc 1
--------------------------------------------------------
               {a}       1            120.           -100.
               {b}       1         3.1E+02            290.

  Minimum                           120.           -100.
      At Element                       {a}               {a}

          Int Pt                       1               1
           Total                    430.            190.

"""
PARTS = ABAQUS.format(part="ARM", a=1, b=2) + ABAQUS.format(part="PIN", a=3, b=4)
ZONES = 'VARIABLES = "x"\n"cp"\nZONE T="upper"\n0 1\n1 2\nZONE T="lower", I=2, DATAPACKING=POINT\n2\n3 3\n4\n'
MIN_MAX = "# Time\tfield\tmax\n1\tmag(U)\t1\n1\tp\t5\n2\tmag(U)\t2\n2\tp\t6\n"
SEVERAL = {
    "CalculiX": CALCULIX,
    "two parts in Abaqus": PARTS,
    "Tecplot zones": ZONES,
    "a row for each field": MIN_MAX,
    "one-word titles, the nodes going on": "Displacements\n1 0.1\n2 0.2\nForces\n3 100\n4 200",
    "two headers": "node ux\n1 0.1\n2 0.2\nnode fx\n3 100\n4 200",
    "numbered titles": "Mode 1\n1 0.1\n2 0.2\nMode 2\n1 5\n2 6",
    "titles as comments": "# upper\n0 1\n1 2\n\n# lower\n0 3\n1 4",
    "a title over a repeated header": "x y\n0 1\n1 2\nTail\nx y\n0 3\n1 4",
    "labelled rows": "Wing\nlift 5\ndrag 6\nTail\nlift 1\ndrag 2",
    "comments, the first column going on": "# displacement\n1 0.1\n2 0.2\n# reaction\n7 100\n8 200",
    "headers with no name in common": "cd,cl\n0.03,0.9\nmass,volume\n25,500",
    "a parameter in the title": "alpha = 2.0\nit cd\n1 0.1\n2 0.2\nalpha = 4.0\nit cd\n3 0.5\n4 0.6",
    "a place beside the time": "# time 1.0 x = 0.5\n1 2\n# time 1.0 x = 1.5\n1 3",
    "only the second has a title": "1 10\n2 20\n\nReaction forces\n3 100\n4 200",
    "titles like Abaqus' places": " Node 12\n0.1 5\n0.2 7\n\n Node 47\n0.1 50\n0.2 70",
    "zones of one title": 'VARIABLES = x y\nZONE T="wall"\n0 1\nZONE T="wall"\n0 2',
    "a title like a message": "displacements\n1 .5\n2 .4\n\nwriting reaction forces\n1 30\n2 40",
    "a study of the time step": "dt = 0.1\n1 2\n2 3\ndt = 0.01\n1 4\n2 5",
    "one column": "lift\n1\n2\ndrag\n3\n4",
}


@pytest.mark.parametrize("text", SEVERAL.values(), ids=SEVERAL)
def test_several_tables_are_never_joined_unasked(text):
    with pytest.raises(ValueError, match=r"holds \d tables.* Set block"):
        SolverOutput(text)


@pytest.mark.parametrize(
    ("text", "block", "column", "expected"),
    [
        (CALCULIX, ["displacements", "time 0.1000000E+01"], "vx", [0.02, 0.03]),
        (CALCULIX, ["forces", "number 1"], 2, [1e8, 2e8]),
        (CALCULIX, ["total force"], "fx", [-400]),
        (CALCULIX, ["STRESSES"], "syy", [1]),
        (CALCULIX, ["eigenvalue output"], "frequency", [5e4]),
        (PARTS, ["PIN"], "Element Label", [3, 4]),
        (PARTS, ["ARM"], "S.Mises", [120, 310]),
        (PARTS, ["all"], "S.S11", [-100, 290, -100, 290]),
        (ZONES, ["lower"], "cp", [3, 4]),
        (MIN_MAX, ["p"], "max", [5, 6]),
        ("Mode 10\n1 2\nMode 1\n1 3", ["mode 1"], 2, [3]),
        (SEVERAL["labelled rows"], ["wing"], 2, [5, 6]),
    ],
)
def test_block_chooses_a_table(text, block, column, expected):
    assert SolverOutput(text, block=block).read(column) == expected


@pytest.mark.parametrize(
    ("text", "block", "message"),
    [
        (CALCULIX, "forces", "holds 2 tables"),  # the static ones, and those of a mode shape
        (CALCULIX, "strains", "no title holds 'strains'.*displacements"),
        ("Mode 10\n1 2", "Mode 1", "no title holds"),
        ("A\n1 2 3\n***** 4 5 6\n1 2\n\nB\n1 2 3", "A", "does not have the 3 columns"),
    ],
)
def test_a_block_that_is_not_one_whole_table_is_refused(text, block, message):
    with pytest.raises(ValueError, match=message):
        SolverOutput(text, block=[block])


def test_a_failed_last_row_stays_with_its_table():
    with pytest.raises(ValueError, match="line 3: 'NaN' is not a number"):
        SolverOutput("A\n1 2\nNaN NaN\nB\n1 3", block=["A"]).read(2)


@pytest.mark.parametrize(
    "text",
    [
        "Solver 2.1\nstep drag\n1 5\nremeshing now\n2 6\nEnd",
        "Starting\n1 5\n--> FOAM Warning : small cell\n2 6",
        "# step drag\n1 5\n# restarted\n2 6",
        "# step drag\n1 5\n# checkpoint\n2 6",
        "iter drag\n1 5\n\nWriting the data file\n\niter drag\n2 6",
        "Solver 2.1\nTime = 0.1, dt = 0.1\n1 5\nTime = 0.3, dt = 0.2\n1 6",
        "Solver 2.1\nstep drag\n1 5\nstep drag\n2 6",
        "iter drag\n1 5\n\n reversed flow in 12 faces\n2 6",
        "step,drag\n1,5\nmesh refined\n2,6",
        "VARIABLES = x y\nZONE SOLUTIONTIME=1\n0 5\nZONE SOLUTIONTIME=2\n0 6",
        " NODE UX UY\n 1 0.5E+001-0.1E+000\n 2 0.6E+001 0.0\n\n MAXIMUM ABSOLUTE VALUES\n NODE 2 1\n VALUE 6.0 -0.1",
        '1 5 out/solution-0\n2 6 ""',
        "History of drag\n\n1 5\nmesh refined\n2 6",
        "step drag\n1 5\n2 6\nMean 5.5",
        "Starting\nlift 5\nwriting\ndrag 6",
    ],
)
def test_messages_and_times_do_not_part_a_table(text):
    assert SolverOutput(text).read(2) == [5, 6]


GROUPED = "# Time forces(pressure viscous) moment(pressure viscous)\n100\t((1 2 0) (7 0 0)) ((3 0 0) (0 0 4))"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("VARIABLES= step lift drag\n100 0.5 7", "drag"),
        ('TITLE = "h"\nVARIABLES = "step",\n "C drag"\nZONE T="h"\n100, 7', "C drag"),
        ("# 1: Step\n# 2: Time (s)\n# 3: RMS velocity (m/s)\n1 0.5 7", "RMS velocity"),
        ("# Column 1: t\n# Column 2: drag force\n1 7", "drag force"),
        ("# [1]=time   [2]=dt   [3]=mass\n1 0.5 7", "mass"),
        ("#1:x 2:y 3:u.x\n1 0.5 7", "u.x"),
        ('@ title "Energies"\n@ s0 legend "Bond"\n@ s1 legend "Potential"\n0 1 7', "Potential"),
        ('"cd-rfile"\n"Iteration" "cl etc.."\n("Iteration" "cl" "cd")\n1 0.5 7', "cd"),
        (GROUPED, "forces_viscous_x"),
        ("# Time\tareaAverage(U)\tareaAverage(p)\n1\t(1 0 0)\t7", "areaAverage(p)"),
        ("# Time U p\n1 (1 7 3) 4", "U_y"),
        ("  NODE FOOT-  U1   U2\n       NOTE\n\n   5   1.0   7.0", "U2"),
        ("ITEM: ATOMS id type x\n1 2 7", "x"),
        ("x z y\n# y includes friction\n1 2 7", "y"),
        ("y against x\n# x z y\n1 2 7", "y"),
    ],
)
def test_names_of_columns(text, name):
    assert SolverOutput(text).read(name) == [7]


def test_names_for_a_whole_vector_or_tensor():
    assert SolverOutput(CALCULIX, block=["stresses"]).columns("stresses") == (2, 3, 4, 5, 6, 7)
    assert SolverOutput("# Time (total_x total_y total_z)\n1 (1 2 3)").columns("total") == (1, 2, 3)


def test_joined_tables_must_agree_on_a_name():
    with pytest.raises(ValueError, match="in different columns"):
        SolverOutput("# t Cd Cl\n1 2 3\n# t Cl Cd\n2 3 2", block=["all"]).read("Cd")


def test_a_restarted_history_is_not_one_table_at_two_times():
    assert SolverOutput("# t Cd\n1 9\n2 9\n3 9\n# t Cd\n2 1\n3 1\n4 1").snapshots == []
    assert SolverOutput("x u\n0 1\n2 3\nx u\n0 4\n1 9\n2 7").snapshots == [2, 3]
    assert SolverOutput("# time 1\n1.5\n2.5\n# time 2\n10.5\n20.5").snapshots == [2, 2]


def test_a_field_of_openfoam_that_lives_on_walls_is_not_read_as_0():
    with pytest.raises(ValueError, match="values on the boundary"):
        SolverOutput("internalField uniform (0 0 0);\nlid { value nonuniform List<vector> 1((2 0 0)); }")


def test_a_name_in_two_groups_is_refused():
    with pytest.raises(ValueError, match=r"2 columns are called 'viscous_x'.*'forces_viscous_x'"):
        SolverOutput(GROUPED).read("viscous_x")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("internalField nonuniform List<scalar>\n3\n(\n1\n1\n2\n)\n;\nwall { value nonuniform 1(9); }", [1, 1, 2]),
        ("internalField   nonuniform List<vector> 2((1 0 0) (2 0 0));", [1, 2]),
        ("internalField uniform 0.5;", [0.5]),
        ("\n2\n(\n(1 0 0)\n(1 5 0)\n)\n", [1, 1]),
    ],
)
def test_the_length_of_a_list_of_openfoam_is_no_value(text, expected):
    assert SolverOutput(text).read(1) == expected


@pytest.mark.parametrize("ending", ["3\n(\n1\n2\n", "3\n(\n1\n2\n)"])
def test_a_list_of_openfoam_that_is_cut_short_is_refused(ending):
    with pytest.raises(ValueError, match="cut short"):
        SolverOutput("internalField nonuniform List<scalar>\n" + ending)
