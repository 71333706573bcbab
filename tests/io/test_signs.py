"""The sign convention of docs/model.md, and tables that give the direction of their lines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdd as dd

Z = np.array([0.0, 0.0, 1.0])
DIPOLE = [[1, 0], [-1, 0]]


def stress_around(burgers, points):
    return np.asarray(dd.stress_field(dd.System([[0, 0]], [burgers], core=1e-6), points))


@pytest.mark.parametrize("burgers", [(1, 0), (-1, 0), (0, 1), (0.6, -0.8)])
def test_the_extra_half_plane_is_on_the_side_of_line_cross_burgers(burgers):
    along, side = np.array(burgers, float), np.cross(Z, [*burgers, 0])[:2]
    beside, opposite, ahead = stress_around(burgers, 4 * np.array([side, -side, along]))
    assert_allclose([along @ beside @ along, along @ opposite @ along], [-1 / 4, 1 / 4])
    assert_allclose(along @ ahead @ side, 1 / 4)


def test_the_displacement_grows_by_b_counterclockwise():
    # The circuit runs along y = −1 toward +x, and back along y = 1; its ends are at infinity.
    nu, angles = 0.3, (np.arange(64) + 0.5) * np.pi / 64 - np.pi / 2
    x, dx = np.tan(angles), np.pi / 64 / np.cos(angles) ** 2
    shear_modulus, growth = 2 * np.pi * (1 - nu), 0
    for y, step in (-1, dx), (1, -dx):
        stress = stress_around((1, 0), np.column_stack([x, np.full_like(x, y)]))
        growth += step @ ((1 - nu) * stress[:, 0, 0] - nu * stress[:, 1, 1]) / (2 * shear_modulus)
    assert_allclose(growth, 1)


def read(folder, text, name="a.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return dd.read(folder / name)


def test_each_row_feels_the_force_on_its_own_line(tmp_path):
    stress = np.array([[0.3, 0.5, 0], [0.5, -0.2, 0], [0, 0, 0]])
    rows = [(1, 0, 1), (1, 0, -1), (-0.6, 0.8, 1), (-0.6, 0.8, -1)]
    text = "".join(f"{k}e12,0,{bx},{by},0,0,{tz}\n" for k, (bx, by, tz) in enumerate(rows))
    with pytest.warns(UserWarning, match="reversed the Burgers vector in line 3, 5"):
        system = read(tmp_path, "x,y,bx,by,tx,ty,tz\n" + text)
    expected = [np.cross(stress @ [bx, by, 0], tz * Z)[:2] for bx, by, tz in rows]
    assert_allclose(dd.forces(system, stress[:2, :2]), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("header", "forward", "backward"),
    [
        *(
            (";".join(form.format(axis) for axis in "xyz"), "0;0;1", "0;0;-1")
            for form in ("t{}", "T_{}", "t[{}]", "ξ{}", r"$\xi_{}$", "Line Direction.{}", "l{}")
        ),
        ("t1;t2;t3", "0;0;1", "0;0;-1"),
        ("ux;uy;uz", "0;0;1", "0;0;-1"),
        ("tz;ty;tx", "250,5;0;1e-7", "−250,5;-0;0"),
        ("tz", "1.0", "-1.0"),
        ("xi", "1", "-1"),
        ("sense", "+", "-"),
        ("Sense", "positive", "Negative"),
        ("direction", "+z", "-Z"),
        ("line sense", "z", "−z"),
        ("line direction", "[0 0 1]", "(0, 0, -1)"),
        ("tangent", "[001]", "[00-1]"),
        ("tz;sense", "1;+", "-1;-"),
    ],
)
def test_spellings_of_the_line_direction(header, forward, backward, tmp_path):
    with pytest.warns(UserWarning, match="reversed the Burgers vector in line 3,"):
        system = read(tmp_path, f"x;y;bx;by;{header}\n0;0;1;0;{forward}\n5;3;1;0;{backward}\n")
    assert_array_equal(system.burgers, DIPOLE)


@pytest.mark.parametrize(
    ("text", "bx", "message"),
    [
        ("x y sign line sense\n0 0 + 1\n1 1 + -1\n2 2 - -1\n", [1, -1, 1], "reversed"),
        ("x,y,b,angle,tz\n0,0,1,180,1\n1,1,-1,0,-1\n", [-1, 1], "reversed"),
        ("x (nm),y (nm),b (Å),tz\n0,0,2.5,1\n1,1,2.5,-1\n", [1, -1], "reversed"),
        ("x,y,b,tx,ty,tz\n0,0,0,0,0,0\n1,1,1,0,0,-1\n", [0, -1], "reversed .* line 3,"),
        ("x,y,sign,tz\n0,0,+,1\n1,1,-,-1\n", [1, -1], "took them for one sign"),
        ("x,y,bx,by,sense\n0,0,1,0,1\n1,1,-1,0,-1\n", [1, -1], "took them for one sign"),
        ("x,y,b,sense\n0,0,1,\n1,1,1,\n", [1, 1], "empty on every row; taking"),
        ("x,y,b,q\n0,0,1,1\n1,1,1,-1\n", [1, 1], "if 'q' is the direction of the line"),
        ("x,y,b,tx,ty\n0,0,1,1,0\n1,1,1,-1,0\n", [1, 1], "ignored the columns 'tx', 'ty'"),
        ("x,y,b,t,xi\n0,0,1,1,0.5\n1,1,1,1,-1\n", [1, 1], "ignored the columns 't', 'xi'; with"),
        ("x,y,b,ux,uy,uz\n0,0,1,2,0,0\n1,1,1,-1,0,0\n", [1, 1], "ignored the columns 'ux'"),
    ],
)
def test_a_line_direction_beside_other_columns(text, bx, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(tmp_path, text).burgers[:, 0], bx)


def test_lines_along_plus_z_need_no_warning(tmp_path):
    system = read(tmp_path, "x,y,b,tx,ty,tz\n0,0,1,0,0,1\n5,3,-1,0,0,1\n")
    assert_array_equal(system.burgers, DIPOLE)


def test_a_direction_that_has_lost_its_z_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 2: the line direction is empty"):
        read(tmp_path, "x,y,b,tx,ty,tz\n0,0,1,0,0,\n5,3,1,0,0,\n")


@pytest.mark.parametrize(
    ("header", "first", "second", "message"),
    [
        ("tx,ty,tz", "0,0,1", "0.6,0,0.8", r"\(0.6, 0, 0.8\) is not along z"),
        ("tx,ty,tz", "0,0,1", "0,1,0", "is not along z"),
        ("tx,ty,tz", "0,0,1", "0,0,0", "is zero"),
        ("tx,ty,tz", "0,0,1", ",0,1", "tx is empty"),
        *(("tz", "1", cell, "must be along z") for cell in ("0", "0.7", "nan", "100", "[110]")),
        ("sense", "+", "in", "must be along z.*'in'"),
        ("sense", "1", "-", "a dash among numbers"),
        ("tz,sense", "1,1", "1,-1", "disagree"),
    ],
)
def test_a_direction_that_is_no_sense_is_refused(header, first, second, message, tmp_path):
    with pytest.raises(ValueError, match=f"line 3: .*{message}"):
        read(tmp_path, f"x,y,b,{header}\n0,0,1,{first}\n5,3,1,{second}\n")


def test_no_other_reader_drops_a_sense_in_silence(tmp_path):
    text = "x y b tz\n0 0 1 1\n0.1 0.2 1 -1\n"
    with pytest.warns(UserWarning, match="reversed"):
        assert_array_equal(read(tmp_path, text, "a.rn").burgers, DIPOLE)
    with pytest.raises(ValueError, match="must have the columns x, y and b"):
        read(tmp_path, text, "a.dconf")
    with pytest.warns(UserWarning, match="ignored tz; all lines run along"):
        dd.read({"xpos": [0], "ypos": [0], "bx": [1], "by": [0], "b0": 1, "tz": [-1]})
