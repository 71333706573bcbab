"""The README's example runs as it stands."""

import re
from pathlib import Path

import jaxdd as dd


def test_the_python_example(tmp_path, monkeypatch):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
    assert dd.read_result("relaxed.nc").converged.all()
