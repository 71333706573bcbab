"""The built-in mechanisms. Each module in this package names its own."""

import importlib
import pkgutil
from pathlib import Path

from jaxdd.mechanisms.boundary_load import BoundaryLoad
from jaxdd.mechanisms.function import FunctionName
from jaxdd.mechanisms.mechanism import KINDS
from jaxdd.mechanisms.plane_ends import Outlet

for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
    importlib.import_module(module.name)

STORED_KINDS = dict(sorted(KINDS.items()))
# The command line cannot give a function. Outlets come with the cell, and --load gives its loads.
MECHANISMS = {
    name: kind
    for name, kind in STORED_KINDS.items()
    if not issubclass(kind, FunctionName | Outlet | BoundaryLoad)
}
