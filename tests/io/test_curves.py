"""Stress–strain curves, in the forms in which testing machines write them."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdd as dd

STRAIN, STRESS = [0, 0.001, 0.0025, 0.004], [0, 26.3, 51.25, 54]


def rows(form, strain=1.0, stress=1.0):
    points = enumerate(zip(STRAIN, STRESS, strict=True))
    return "".join(form.format(k=k, x=x * strain, y=y * stress) + "\n" for k, (x, y) in points)


PLAIN, PERCENT = rows("{x},{y}"), rows("{x:g},{y}", 100)
GERMAN = rows("{x:g};{y}", 100).replace(".", ",")
ONE_CURVE = {
    "units in brackets": "Strain (mm/mm),Stress [MPa]\n" + PLAIN,
    "units after a slash": "strain / %,stress / N/mm²\n" + PERCENT,
    "units in the names": "strain_pct,stress_MPa\n" + PERCENT,
    "units after a word": "Strain in %,Stress in MPa\n" + PERCENT,
    "symbols": "ε (-),σ (GPa)\n" + rows("{x},{y}", stress=1e-3),
    "imperial": "Stress (ksi)\tStrain (µε)\n" + rows("{y}\t{x}", 1e6, 1 / 6.894757293168),
    "a commented header": "# strain(%) stress(MPa)\n" + rows("{x:g} {y}", 100),
    "aligned": "True strain (%)   True stress (MPa)\n" + rows("{x:15g}   {y:17}", 100),
    "percent signs": "Strain,Stress (MPa)\n" + rows("{x:g}%,{y}", 100),
    "a German machine": 'Zugversuch, 3.1.2026\n\n"Dehnung";"Standardkraft"\n"%";"MPa"\n' + GERMAN,
    "results above": "Results\nSpecimen,Tensile strain at break,Tensile stress at break\n"
    ",(%),(MPa)\n1,12.5,310\n\nTime,Extension,Load,Tensile strain (Extension),Tensile stress\n"
    "(s),(mm),(N),(%),(MPa)\n" + rows('"{k}","0.1","7","{x:g}","{y}"', 100),
    "quoted decimal commas": "Strain (%),Stress (MPa)\n"
    + rows('"{x:g}"|"{y}"', 100).replace(".", ",").replace("|", ","),
    "other strains": "Strain rate (1/s),Plastic strain (%),Strain (%),Stress (MPa)\n"
    + rows("2000,0,{x:g},{y}", 100),
    "numbered samples": "Sample,Strain (%),Stress (MPa)\n" + rows("{k},{x:g},{y}", 100),
    "a last remark": "Strain (%),Stress (MPa)\n" + PERCENT + "End of test\n",
}
TWO_CURVES = {
    "side by side": "A;;B;\nDehnung;Spannung;Dehnung;Spannung\n%;MPa;%;MPa\n"
    + rows("{x:g};{y};{x:g};{y}", 100)
    + ";;0.5;55\n",
    "one strain": "Strain (%),Stress 1 (MPa),Stress 2 (MPa)\n" + rows("{x:g},{y},{y}", 100),
    "one below the other": ("Next specimen\nStrain (%),Stress (MPa)\n" + PERCENT + "\n") * 2,
    "a column of names": "Specimen,Strain (%),Stress (MPa)\n"
    + rows("A,{x:g},{y}", 100)
    + rows("B,{x:g},{y}", 100),
}


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "a.csv").write_text(text, encoding)
    return dd.read_curves(tmp_path / "a.csv", **options)


def assert_usual(curves, count):
    assert len(curves) == count
    for curve in curves:
        assert_allclose([curve.strain[:4], curve.stress[:4]], [STRAIN, STRESS], rtol=1e-12)


@pytest.mark.parametrize("form", ONE_CURVE)
def test_one_curve(tmp_path, form):
    (curve,) = read(tmp_path, ONE_CURVE[form])
    assert_usual([curve], 1)
    assert (curve.name, len(curve.strain)) == ("a", 4)


@pytest.mark.parametrize("form", TWO_CURVES)
def test_several_specimens(tmp_path, form):
    first, second = curves = read(tmp_path, TWO_CURVES[form])
    assert_usual(curves, 2)
    assert (first.name, second.name) in [("A", "B"), ("a 1", "a 2")]
    assert (len(first.strain), len(second.strain)) == (4, 5 if form == "side by side" else 4)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert_usual(read(tmp_path, "Dehnung;Spannung\n%;N/mm²\n" + GERMAN, encoding), 1)


def test_columns_and_units_can_be_named(tmp_path):
    text = "e1,e2,Kanal 3\n" + rows("9,{x:g},{y}", 100)
    options = {"strain": "E2", "stress": "Kanal 3", "strain_unit": "%", "stress_unit": "MPa"}
    assert_usual(read(tmp_path, text, **options), 1)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Strain,Stress (MPa)\n" + PLAIN, "for a pure number"),
        ("Time,Strain (-),Stress (MPa)\n" + rows("{k},{x},{y}") + "Max,0.5,54\n", "in line 6"),
    ],
)
def test_what_was_assumed_is_said(tmp_path, text, note):
    with pytest.warns(UserWarning, match=note):
        (curve,) = read(tmp_path, text)
    assert_allclose(curve.strain, STRAIN)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no header"),
        ("Strain (%),Stress (MPa)\n", "no header"),
        ("Extension (mm),Load (N)\n" + PLAIN, "divided by the specimen's area"),
        ("Dehnung;Spannung\nmm;MPa\n" + GERMAN, "'mm', which is no unit of strain"),
        ("Strain (%),Stress\n" + PERCENT, "give the stress unit"),
        ("Strain,Stress (MPa)\n" + PERCENT, "give the strain unit"),
        ("Strain (%),Stress (MPa)\nmm/mm,MPa\n" + PERCENT, "in the next line"),
        ("Strain (%),True strain (%),Stress (MPa)\n" + rows("{x},{x},{y}"), "may be any of"),
        ("Strain 1 (%),Strain 2 (%),Stress (MPa)\n" + rows("{x},{x},{y}"), "may be any of"),
        ("Strain (%),Stress (MPa)\n" + GERMAN.replace(";", ","), "line 2: found 3 values"),
        ("Strain (%),Stress (MPa)\n" + PERCENT * 2, "line 6: the strain leaps back"),
        ("Strain (%),Stress (MPa)\n0,0\n0.1,#N/A\n0.2,3\n", "line 3: the stress must be a finite"),
        ("Strain (%),Stress (MPa)\n0,0\n#N/A,2\n0.2,3\n", "line 3: the strain must be a finite"),
        ("Strain (%),Stress (MPa)\n0,0\n0.1,\n0.2,3\n", "line 3: the stress is empty"),
        ("Strain (%),Stress (MPa)\n0,0\nSecond\n0.2,3\n", "stands among the numbers"),
        ("Strain (%);Stress (psi)\n0;0\n0,1;950\n0,2;1.900\n", "1.900 is ambiguous"),
    ],
)
def test_what_cannot_be_read_says_why(tmp_path, text, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path, text)


def test_a_given_unit_must_agree_with_the_file(tmp_path):
    with pytest.raises(ValueError, match="is in %, but the strain unit is given as mm/mm"):
        read(tmp_path, ONE_CURVE["units after a slash"], strain_unit="mm/mm")


def test_a_workbook_with_a_sheet_for_each_specimen_in_a_folder(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Operator", "Speed"])
    for name, factor, shown_as in ("S1", 100, "0.00"), ("S2", 1, "0.00%"), ("S3", 100, '0.0"%"'):
        sheet = book.create_sheet(name)
        for row in [name, name], ["Strain", "Standard force"], ["%", "MPa"]:
            sheet.append(row)
        for x, y in zip(STRAIN, STRESS, strict=True):
            sheet.append([factor * x, y])
            sheet.cell(sheet.max_row, 1).number_format = shown_as
    book.save(tmp_path / "b.xlsx")
    (tmp_path / "~$b.xlsx").write_text("open")
    (tmp_path / "a.csv").write_text(ONE_CURVE["symbols"], "utf-8")
    assert_usual(curves := dd.read_curves(tmp_path), 4)
    assert [each.name for each in curves] == ["a", "S1", "S2", "S3"]


@given(st.integers(0, 2**31))
def test_means_are_those_of_the_line_through_the_points(seed):
    rng = np.random.default_rng(seed)
    strain, stress = np.r_[0, np.sort(rng.random(5)), 1], rng.normal(size=7)
    edges = np.sort(rng.random(4))
    fine = np.linspace(edges[:-1], edges[1:], 20_001)
    expected = np.trapezoid(np.interp(fine, strain, stress), fine, axis=0) / np.diff(edges)
    found = dd.MeasuredCurve(strain, stress).mean_stress(strains=edges)
    assert_allclose(found, expected, atol=1e-5)


def test_an_elastic_unloading_changes_no_mean_and_a_gap_gives_nan():
    curve = dd.MeasuredCurve([0, 2, 3, 2, 3, 4, 1], [0, 50, 50, 25, 50, 50, 0])
    assert_allclose(curve.mean_stress(strains=[0, 2, 2.5, 4, 5]), [25, 50, 50, np.nan])
