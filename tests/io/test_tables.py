"""Tables: their units, their names, and what must not pass in silence."""

import sys
import zipfile

import numpy as np
import openpyxl
import peach_koehler
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdd as dd

MIXED = "x (µm),y (µm),bx (nm),by (nm)\n0,0,0.25,0\n0.03,0.02,-0.25,0\n"
POSITIONS, BURGERS = [[0, 0], [120, 80]], [[1, 0], [-1, 0]]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def read_warned(path, message, **options):
    with pytest.warns(UserWarning, match=message) as caught:
        system = dd.read(path, **options)
    assert len(caught) == 1
    return system


@pytest.mark.parametrize(
    "content",
    [
        MIXED,
        MIXED.upper(),
        MIXED.encode("cp1252"),
        MIXED.encode().decode("cp1252"),
        "x (m),y (m),bx (m),by (m)\n0,0,2.5e-10,0\n3e-8,2e-8,-2.5e-10,0\n",
        "x [nm];y [μm];b [Å]\n0;0;2,5\n30;0,02;-2,5\n",
        "x_nm,y_nm,b_x_A,b_y_A\n0,0,2.5,0\n30,20,-2.5,0\n",
        "x / microns  y / microns  b / pm\n0 0 250\n.03 .02 -250\n",
        '"X position, nm",y in nm,Burgers vector (Angstroms)\n0,0,2.5\n30,20,-2.5\n',
        "x,y,bx,by\num,um,nm,nm\n0,0,0.25,0\n0.03,0.02,-0.25,0\n",
        "id\tx\ty\tb\tangle\n\t[nm]\t[nm]\t[nm]\t[°]\n\t0\t0\t0.25\t0\n\t30\t20\t0.25\t180\n",
        "# x y b\n# nm nm nm\n0 0 0.25\n30 20 -0.25\n",
        "# x y b\nnm nm nm\n0 0 0.25\n30 20 -0.25\n",
        "x (nm),y (nm),sign,b (nm)\n0,0,+,0.25\n30,20,−,0.25\n",
        "x (b),y (b),b (nm)\n0,0,0.25\n120,80,-0.25\n",
        "x (nm),y (nm),bx,by\n0,0,0.25,0\n30,20,-0.25,0\n",
    ],
)
def test_named_units_give_the_right_stress(content, saved):
    system = read_warned(saved(content), r"units of b = \S+ \S+; the core is 0.1 b = ")
    assert_allclose(system.positions, POSITIONS, rtol=1e-14)
    assert_array_equal(system.burgers, BURGERS)
    # x(x² − y²)/r⁴, at (120, 80) b; each is drawn along its own Burgers vector
    assert_allclose(peach_koehler.glide_forces(system), [0.002219] * 2, rtol=1e-4)


def test_each_length_has_its_own_unit_and_keeps_it(saved, tmp_path):
    header = "x (µm),y (nm),bx (Å),by (nm),pinned,cell,lx (mm),ly (µm),core (pm)\n"
    rest = ",0,periodic-xy,0.0001,0.05,50.0\n"
    text = f"{header}0.0,0.0,1.5,0.2{rest}0.03,20.0,-2.5,0.0{rest}"
    system = read_warned(saved(text), "b = 2.5 Å; the core is 0.2 b = 0.5 Å")
    assert_allclose(system.positions, POSITIONS)
    assert_allclose(system.burgers, [[0.6, 0.8], [-1, 0]])
    assert_allclose([*system.cell.sides(), system.core], [400, 200, 0.2])
    dd.write(tmp_path / "a.nc", system)
    assert dd.open_dataset(tmp_path / "a.nc").load().burgers_length == "2.5 angstrom"
    for source in system, dd.read(tmp_path / "a.nc"), system.replace(core=system.core):
        dd.write(tmp_path / "b.csv", source)
        assert (tmp_path / "b.csv").read_text("utf-8") == text
    for name in "b.txt", "b.tsv":
        dd.write(tmp_path / name, system)
        assert_allclose(read_warned(tmp_path / name, "b = 2.5 Å").positions, POSITIONS)
    dd.write(tmp_path / "a.npz", system)
    with np.load(tmp_path / "a.npz") as arrays:
        assert_allclose([arrays["b0"], arrays["xpos"][1], arrays["lx"]], [2.5e-4, 0.03, 0.1])


def test_a_given_cell_and_core_are_in_the_unit_of_x(saved):
    options = {"cell": dd.PeriodicX(0.1), "core": 1e-4}
    system = read_warned(saved(MIXED), "your cell and core in µm", **options)
    assert_allclose([system.cell.lx, system.core], [400, 0.4])


def test_a_bare_sign_does_not_tell_b(saved, tmp_path):
    path = saved("x (nm),y (nm),b (nm)\n0,0,+\n120,80,-\n")
    system = read_warned(path, r"does not tell the Burgers length; taking b = 1 nm.*'b \(nm\)'")
    assert_array_equal([system.positions, system.burgers], [POSITIONS, BURGERS])
    dd.write(tmp_path / "b.csv", system)
    assert (tmp_path / "b.csv").read_text().startswith("x (nm),y (nm),bx,by,")


def test_the_members_of_a_folder_share_one_b(saved):
    saved(MIXED, "in/1.csv")
    folder = saved("x (Å),y (Å),b (Å)\n0,0,5\n300,200,-5\n", "in/2.csv").parent
    ensemble = read_warned(folder, "1.csv and 1 more: lengths are converted to units of b = 0.25")
    assert_allclose(ensemble.positions, [POSITIONS] * 2)
    assert_allclose(ensemble.burgers[:, 0, 0], [1, 2])
    saved("x,y,b\n0,0,1\n", "in/3.csv")
    read_warned(folder, "the files differ in their units")


def test_points_land_in_the_frame_of_their_system(saved):
    system = read_warned(saved(MIXED), "converted")
    in_nm, bare = saved("x_nm,y_A\n30,200\n", "nm.csv"), saved("0.03 0.02\n", "bare.txt")
    assert_allclose(dd.read_points(in_nm, system=system), [[120, 80]])
    assert_allclose(dd.read_points(saved("x (b) y (b)\n3 2\n"), system=system), [[3, 2]])
    with pytest.warns(UserWarning, match="names no unit; taking µm"):
        assert_allclose(dd.read_points(bare, system=system), [[120, 80]])
    with pytest.warns(UserWarning, match="are not converted"):
        assert_allclose(dd.read_points(saved("x (nm),y (nm)\n3,2\n")), [[3, 2]])

    stretched = dd.read(saved("0.1 0.2 1\n", "a.dconf"), cell=dd.PeriodicXY(200, 100))
    assert_allclose(dd.read_points(bare, system=stretched), [[6, 2]])
    with pytest.warns(UserWarning, match="beyond the unit cell, so they are not stretched"):
        assert_allclose(dd.read_points(saved("6 2\n"), system=stretched), [[6, 2]])


@pytest.mark.parametrize(
    "name",
    ["angle_deg", "slip angle (deg)", "θ (°)", "Θ°", "Slip plane angle / º", "theta_degrees"],
)
def test_names_of_the_angle(name, saved):
    system = dd.read(saved(f"x,y,b,{name}\n0,0,-1,60\n"))
    assert_allclose(system.burgers, [[-0.5, -(0.75**0.5)]])


@pytest.mark.parametrize(
    "content",
    [
        "x,y,b\n0,0,+\n120,80,-\n",
        "x y sign\n0,0 0,0 +\n120,0 80,0 –\n",
        "x y b slip angle (deg)\n0 0 1 0\n120 80 1 180\n",
        "x,y,b,angle_rad\n0,0,1,0\n120,80,1,3.141592653589793\n",
        "x,y,b\n#7,7,1\n0,0,1\n# 8,8,1\n120,80,-1 # last\n",
        "note,x,y,b\n#1,0,0,1\n#2,120,80,-1\n",
        "x,note,y,b\n0,run #1,0,1\n120,#2,80,-1\n",
        "x,y,b,id,,\n0,0,1,,,\n120,80,-1,,,\n",
        "x;y;b;note\n0;0;1;1.250\n120;80;-1;\n",
        'x,y,b,note\n0,0,1,"two,\nlines"\n120,80,-1,"a ""b"""\n',
        'x,y,b,note\n0,0,1,"\n120,80,-1,"\n',
        'x,y,b,note\n0,0,1,5" wide\n120,80,-1,6"\n',
        "```csv\nx,y,b,θ（°）\n-,-,-,deg\n0,0,1,0\n120,80,1,180\n```\n",
        "# x y b\nMy start\n0 0 1\n120 80 -1\n",
        ",,,,x,y,b\n,,,,0,0,1\n,,,,120,80,-1\n",
    ],
)
def test_tables_that_need_no_warning(content, saved):
    system = dd.read(saved(content))
    assert_array_equal([system.positions, system.burgers], [POSITIONS, BURGERS])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("label,x,y,b\nA,0,0,1\n#2,120,80,-1\n", "took line 3 for a labelled row"),
        ("No #;x;y;b\n%1;0;0;1\n2;120;80;-1\n", "took line 2 for a labelled row"),
        ("id x y b\n1 0 0 1\n# 7 7 1\n#3 120 80 -1\n", "took line 3 for a comment"),
        ("x,y,b,speed\n0,0,1,\n120,80,-1,3\n", "ignored the columns 'speed'"),
        ("x\ty\tb\tv\tv\n0\t0\t1\t\t\n120\t80\t-1\t\t3\n", "ignored the columns 'v'"),
        ("x,y,b,speed\n0,0,1\n120,80,-1,3\n", "line 2 is short"),
        ("x,y,b,Winkel\n0,0,1,60\n120,80,-1,0\n", "'Winkel'; with no column named angle"),
        ("x,y,b,phi\n0,0,1,0\n120,80,1,180\n", "took the column 'phi' for the angle"),
        ("x,y,bx,by,slip angle\n0,0,1,0,0\n120,80,-1,0,0\n", "ignored the columns 'slip angle'"),
        ("x_nm,x,y,b\n0,0,0,1\n30,120,80,-1\n", "ignored the columns 'x_nm'"),
        ("x,y,b,lx\n0,0,1,9\n120,80,-1,9\n", "ignored lx, since there is no column cell"),
        ("x,y,b,cell,ly\n0,0,1,infinite,9\n120,80,-1,infinite,9\n", "ignored ly"),
        ("x,y,b (nm)\n0,0,0.25\n30,20,-0.25\n", "names no unit for x; taking nm"),
    ],
)
def test_what_is_ignored_or_guessed_gives_a_warning(content, message, saved):
    system = read_warned(saved(content), message)
    assert_array_equal([system.positions, system.burgers], [POSITIONS, BURGERS])


def test_doubtful_numbers_give_a_warning(saved):
    system = read_warned(saved("x\ty\tb\n1.250\t870\t1\n"), "took 1.250 in line 2 for a fraction")
    assert system.positions[0, 0] == 1.25
    assert dd.read(saved("x;y;b\n1.250;0.5;1\n")).positions[0, 0] == 1.25
    assert dd.read(saved("x,y,b\n1.250,870,1\n")).positions[0, 0] == 1.25
    read_warned(saved("x,y,b\n0,0,2.5e-10\n"), r"taking 0.1, which is 4e\+08 of its Burgers length")
    read_warned(saved("x,y,b\n0,0,1\n1,1,0\n"), "1 rows have no Burgers vector")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;b\n1.250;870;1\n", "line 2: 1.250 is ambiguous.*write 1250, or 1.2500"),
        ("x;y;b\n12;870;1\n3;−1.250;1\n", "line 3: −1.250 is ambiguous"),
        ("x,y,b\n1,2,1\n1,2,-\n", "line 3: b is a dash among numbers"),
        ("x (px),y (px),b (nm)\n1,2,1\n", "'nm' cannot be converted to 'px'"),
        ("x (b),y (b),b,core (nm)\n1,2,1,1\n", "no Burgers length"),
        ("x (nm),y (nm),b\num,um,\n1,2,1\n", "line 2: x is in µm here, but in nm"),
        ("x,y,sign,b\n1,2,-,-0.25\n", "line 2: beside a column sign"),
        ("note,x,y,b\nA,1,2,1\nTotal,1,2,1\n", "line 3: 'Total' begins a row of totals"),
        ('x,y,b,note\n1,2,1,"a\nb"\n1,,1\n', "line 4: y is empty"),
        ("x,y,b,angle\n1,2,1,\n", "line 2: angle is empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \.xls workbook.*save the sheet as CSV"),
        (b"PK\3\4", "cut short"),
    ],
)
def test_what_cannot_be_known_is_refused(content, message, saved):
    with pytest.raises(ValueError, match=message):
        dd.read(saved(content))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook(tmp_path, monkeypatch):
    rows = [["My; start"], [], [None, "x", "y", "b", "pinned", "note"]]
    rows += [[None, 1.125, 870, "+", True, 'a; "b"\nc'], ["# off"], [None, 0.1, "2", "-", False]]
    path = workbook(tmp_path / "a.xlsx", data=rows)
    for system in dd.read(path), dd.read(tmp_path)[0]:
        assert system.positions.tolist() == [[1.125, 870], [0.1, 2]]
        assert (system.burgers.tolist(), system.pinned.tolist()) == (BURGERS, [True, False])
    workbook(path, about=[["Hello"]], data=rows)
    read_warned(path, "read the sheet 'data', and ignored 'about'")
    with pytest.raises(ValueError, match="line 7: x must be a finite number, but is '=B4'"):
        dd.read(workbook(path, data=[*rows, [None, "=B4", "=C4", "=D4", "=E4"]]))
    with pytest.raises(ValueError, match=r"not written; use \.csv"):
        dd.write(path, system)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"install jaxdd\[excel\], or save the sheet as CSV"):
        dd.read(path)


@pytest.mark.parametrize(
    ("entry", "message"), [("content.xml", "OpenDocument"), ("xl/workbook.xml", "damaged")]
)
def test_other_archives_are_refused(entry, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr(entry, "<a")
    with pytest.raises(ValueError, match=f"{message}.*save the sheet as CSV"):
        dd.read(tmp_path / "a.ods")
