"""The estimates behind docs/validation.md, on data whose law is known; and its script."""

import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import ROOT
from validation import estimates, page, scaling, tails

SCRIPT = ROOT / "scripts/validate.py"


def avalanches_of_a_known_law(seed, exponent=0.7, sharpness=1.0):
    """(s/cutoff)^sharpness has a gamma distribution."""
    random = np.random.default_rng(seed)
    n, stress = random.choice([64, 256, 1024], 6000), random.uniform(0, 0.015, 6000)
    cutoff = 100 * (n / 256) ** 0.4 * np.exp(stress / 0.007)
    size = cutoff * random.gamma((1 - exponent) / sharpness, size=6000) ** (1 / sharpness)
    return size, n, stress, np.arange(6000) // 10


@pytest.mark.parametrize(("sharpness", "is_known"), [(1.0, True), (0.5, False)])
def test_the_scaling_fit_finds_a_known_law(sharpness, is_known):
    data = avalanches_of_a_known_law(0, sharpness=sharpness)
    fit = scaling.fit_scaling(*data, 1.0, sharpness if is_known else None)
    found = *fit.exponents, *fit[1:]
    for (value, error), true in zip(found, (0.7, 0.7, 0.7, 0.4, 0.007, sharpness), strict=True):
        assert abs(value - true) <= 3 * error < true / 2


def test_copies_within_a_member_do_not_shrink_the_errors():
    data = avalanches_of_a_known_law(1)
    once = scaling.fit_scaling(*data, 1.0, 1.0)
    twice = scaling.fit_scaling(*(np.tile(column, 2) for column in data), 1.0, 1.0)
    assert_allclose([*twice.exponents, *twice[1:]], [*once.exponents, *once[1:]], rtol=1e-3)


def test_the_error_of_a_decay_exponent_is_its_scatter():
    x, random = np.geomspace(1, 1000, 16), np.random.default_rng(0)
    law = np.where(x < 10, 10**-0.6, x**-0.6)
    samples = (law * random.exponential(size=(60, 16)) for _ in range(40))
    values, errors = np.transpose([estimates.decay_exponent(x, s, 10, 100) for s in samples])
    assert abs(values.mean() - 0.6) < 3 * values.std() / np.sqrt(40)
    assert_allclose(errors.mean(), values.std(), rtol=0.3)


def test_the_closed_form_of_the_stress_tail():
    x, y = np.meshgrid(*[np.linspace(-0.6, 0.6, 1500)] * 2)
    area = np.mean(np.abs(x * (x * x - y * y) / (x * x + y * y) ** 2) > 2) * 1.2**2
    assert_allclose(tails.share_above(2), tails.DENSITY * area, rtol=0.01)


def test_a_table_replaces_only_itself(tmp_path):
    path = tmp_path / "page.md"
    path.write_text("A\n\n<!-- table: a -->\n\n| old |\n| --- |\n\nB\n\n| kept |\n")
    page.Page(path).put_table("a", ["x"], [[page.with_error(-0.6789, 0.0123)], [r"\1"]])
    wanted = (
        "A\n\n<!-- table: a -->\n\n| x |\n| --- |\n| −0.679 ± 0.012 |\n| \\1 |\n\nB\n\n| kept |\n"
    )
    assert path.read_text(encoding="utf-8") == wanted
    with pytest.raises(ValueError, match="must have one line"):
        page.Page(path).put_table("b", ["x"], [])


@pytest.mark.slow
def test_a_trial_of_the_paper_fills_its_tables(tmp_path):
    command = [sys.executable, SCRIPT.with_name("paper.py"), "--trial", "--folder", tmp_path]
    subprocess.run(command, capture_output=True, check=True)
    text = (tmp_path / "paper.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| (\d) \| (?:`[a-z]|A )", text, re.MULTILINE) == ["2"] * 13
    assert "| 2 | `plbfgs` | 4 |" in text
    for figure in re.findall(r"\]\((paper/.*\.png)\)", text):
        assert (tmp_path / figure).stat().st_size > 10_000


@pytest.mark.slow
def test_a_trial_fills_every_table_and_resumes(tmp_path):
    def run(*sections):
        command = [sys.executable, SCRIPT, "--trial", "--folder", tmp_path, *sections]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        text = (tmp_path / "validation.md").read_text(encoding="utf-8")
        return printed, dict(re.findall(r"<!-- table: (.*) -->\n\n((?:\|.*\n)+)", text))

    text = (SCRIPT.parents[1] / "docs/validation.md").read_text(encoding="utf-8")
    printed, tables = run()
    assert list(tables) == re.findall(r"<!-- table: (.*) -->", text)
    assert not [name for name, table in tables.items() if table in text]
    for figure in re.findall(r"\]\((validation/.*\.png)\)", text):
        assert (tmp_path / figure).stat().st_size > 10_000
    assert "rest-000" in printed
    printed, again = run("relaxation")
    assert "rest-000" not in printed
    assert again["relaxation"] == tables["relaxation"]
