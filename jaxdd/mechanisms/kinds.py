"""The built-in mechanisms. Each module in this package names its own."""

import importlib
import pkgutil
from pathlib import Path

from jaxdd.mechanisms.mechanism import KINDS

for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    importlib.import_module(f"{__package__}.{module.name}")

STORED_KINDS = dict(sorted(KINDS.items()))
# A function cannot be given on the command line.
MECHANISMS = {name: kind for name, kind in STORED_KINDS.items() if name != "function"}
