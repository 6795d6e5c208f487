"""However a text table is saved, it gives the clean file's numbers."""

import pytest

CLEAN = "x,h,y\n-1,0.5,1.25\n2,0.25,0.003\n"
SPACED = CLEAN.replace(",", " ")
BODY = CLEAN.removeprefix("x,h,y\n")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned tabs": "x\t\th\ty\n-1\t0.5\t1.25\n2\t0.25\t\t0.003",
    "shifted tabs": "x\t\th\ty\tz\n-1\t0.5\t1.25\t7\t\n2\t0.25\t0.003\t\t7",
    "spaces": SPACED,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "quoted decimal commas": 'x,h,y\n-1,"0,5","1,25"\n2,"0,25","0,003"',
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n")},
    **{name: ("\ufeff" + CLEAN).encode(name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")},
    **{f"unmarked {name}": CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be", "utf-32-be")},
    "code page": ("Étude à 20 °C\n" + CLEAN).encode("cp1252"),
    "title and settings": "Mesh study, wing\nRe,5e6\nh,0.1\n\n" + CLEAN,
    "title with the names": "y h x\n" + SPACED,
    "title with a lone quote": '"Wing study\n' + CLEAN,
    "comments": '# y, h, x\n% a "note\n' + CLEAN + "# done\n",
    "commented header": "# y by h and x\n# " + SPACED,
    "commented CSV header": "#" + CLEAN,
    "trailing comment": "x h y\n-1 0.5 1.25 # coarse\n2 0.25 0.003",
    "blank rows": "\n,,\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "stray spaces": CLEAN.replace(",", " ,\xa0"),
    "letter case": CLEAN.upper(),
    "trailing separators": "x,h,y\n" + BODY.replace("\n", ",\n"),
    "write.csv": '"","x","h","y"\n"1",-1,0.5,1.25\n"2",2,0.25,0.003',
    "write.table": '"x" "h" "y"\n"1" -1 0.5 1.25\n"2" 2 0.25 0.003',
    "Fortran": "x h y\n-1. 5.0D-01 0.125+001\n+2 .25 3.0-003",
    "Markdown": "```\n| x | h | y |\n|---|---|---|\n| -1 | 0.5 | 1.25 |\n| 2 | 0.25 | 0.003 |\n```",
    "colours": "\x1b[1mx h y\x1b[0m\n" + BODY.replace(",", " "),
    "repeated header": "x,h,y\n-1,0.5,1.25\nx,h,y\n2,0.25,0.003",
    "unused columns": 'n,x,n,h,y\n1.2.3,-1,"a,\n\n#b",0.5,1.25\n#N/A,2,"1,234",0.25,0.003',
    "ditto marks": 'x,h,y,note\n-1,0.5,1.25,"\n2,0.25,0.003,"',
    "unclosed quote": 'x,h,y,note\n-1,0.5,1.25,"so\n2,0.25,0.003,on',
    "Tecplot": 'TITLE = "t"\nVARIABLES = "x"\n"h", "y"\nZONE T="a"\n I=2, F=POINT\n DT=(SINGLE SINGLE)\n' + BODY,
    "Tecplot without a zone": "variables=x,h,y\n" + BODY,
}
ZONES = 'variables="x","h","y"\nzone t="Coarse, old"\n0 1 2\nzone t="new"\n3 4 5\n'


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_gives_the_clean_result(read, content):
    table = read(content)
    assert table.X.tolist() == [[-1, 0.5], [2, 0.25]]
    assert table.Y.tolist() == [[1.25], [0.003]]
    assert table.units == {}


@pytest.mark.parametrize(
    "header", ["x,h,y\n-,mm,1/s", "x,h [mm],y (1/s)", "x h [mm] y [1/s]", "x h y\n- [mm] (1/s)", 'x,"h\n[mm]",y[1/s]']
)
def test_units(read, header):
    table = read(header + "\n" + (BODY if "," in header else BODY.replace(",", " ")))
    assert table.units == {"h": "mm", "y": "1/s"}
    assert table.Y.tolist() == [[1.25], [0.003]]


@pytest.mark.parametrize(("name", "page"), [("Größe", "cp1252"), ("Сила", "cp1251"), ("抗力", "cp932")])
def test_the_names_tell_the_code_page(read, name, page):
    assert read(CLEAN.replace("y", name).encode(page), outputs=name).Y[0, 0] == 1.25


def test_aligned_names_may_hold_spaces(read):
    assert read("x   mesh size   y\n1   0.5   3", fidelities="mesh_size").X.tolist() == [[1, 0.5]]


@pytest.mark.parametrize(("zone", "y"), [("coarse, old", 2), ("new", 5), (1, 2), ("2", 5)])
def test_zone_by_name_or_number(read, zone, y):
    assert read(ZONES, zone=zone).Y.tolist() == [[y]]


@pytest.mark.parametrize(
    ("content", "zone", "message"),
    [
        (ZONES, None, r"several zones: 1 \('Coarse, old'\), 2 \('new'\)"),
        (ZONES, "newer", "no zones called 'newer'"),
        (ZONES + 'zone t="new"\n6 7 8', "new", "several zones called 'new'"),
        (ZONES + "variables=y,h,x\nzone\n1 2 3", 3, "row 6: the variables differ"),
        ("variables=x,h,y\nzone i=3\ndatapacking=block\n1 2 3\n4 5 6\n7 8 9", None, "DATAPACKING=POINT"),
        (CLEAN, "new", "has no zones"),
    ],
)
def test_zones_are_never_guessed(read, content, zone, message):
    with pytest.raises(ValueError, match=message):
        read(content, zone=zone)
