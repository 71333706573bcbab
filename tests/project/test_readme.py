"""The README's example runs as it stands."""

import re

import numpy as np
import peach_koehler
from systems import ROOT


def test_the_python_example():
    readme, names = (ROOT / "README.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], names)
    assert names["result"].converged
    # Beside the rigid shift, on which this load does no work, the Hessian is definite.
    system = names["result"].system
    shift = np.asarray(system.burgers[:, 0])
    moves = np.linalg.solve(peach_koehler.hessian(system) + np.outer(shift, shift), np.ones(100))
    np.testing.assert_allclose(names["compliance"], moves.sum() / 100**2, rtol=1e-4)
