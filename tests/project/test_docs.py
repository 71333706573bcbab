"""The tutorial runs, the reference is whole, and the notebooks show their results."""

import json
import re

import numpy as np
import pytest
import tutorial
from numpy.testing import assert_allclose
from systems import ROOT

import jaxdd as dd


def test_the_reference_lists_each_public_name_once():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"`dd\.([\w.]+)`", "".join(re.findall(r"^\|.*", page, re.MULTILINE)))
    assert sorted(listed) == sorted([*dd.__all__, *(f"plot.{name}" for name in dd.plot.__all__)])


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_keeps_its_results_small_and_without_paths(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    cells = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert outputs
    assert path.stat().st_size < 400_000
    for output in outputs:
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        texts = [output.get("text"), *map(output.get("data", {}).get, ("text/plain", "text/html"))]
        assert not re.search(r"(?<![\w<])/\w+/\w+|[A-Z]:\\\\", str(texts))


def test_the_citation_names_this_version():
    assert f"\nversion: {dd.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    made = tutorial.run(tmp_path)
    assert made["result"].converged.all()
    assert_allclose(made["slope"], made["difference"], rtol=1e-3)
    assert made["sheared"].finished.all()
    assert np.all((made["data"].yield_stress > 10) & (made["data"].yield_stress < 100))
    assert made["stretched"].reactions.exited.any()
    assert_allclose(made["slowly"].flow_stress, 0.01, rtol=1e-4)
    kept = {path.name for path in ROOT.glob("docs/tutorial/*.png")}
    assert {path.name for path in tmp_path.iterdir()} == kept
