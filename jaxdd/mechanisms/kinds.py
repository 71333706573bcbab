"""The built-in mechanisms. Each module in this package names its own."""

import importlib
import pkgutil
from pathlib import Path

from jaxdd.mechanisms.mechanism import KINDS

for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    importlib.import_module(f"{__package__}.{module.name}")

STORED_KINDS = dict(sorted(KINDS.items()))
# The command line cannot give a function, and exits come with the cell.
MECHANISMS = {k: kind for k, kind in STORED_KINDS.items() if k not in ("function", "exits")}
