"""Rules of the layout that import-linter cannot check."""

import ast
import re
from collections import defaultdict
from pathlib import Path

from systems import ROOT

import jaxdd
from jaxdd.mechanisms.kinds import MECHANISMS

PACKAGE = Path(jaxdd.__file__).parent
SOURCES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.glob("*/**/*.py")}


def names_in(tree):
    """Each with whether it is defined there, or used."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name, True
        elif isinstance(node, ast.Name | ast.Attribute):
            yield getattr(node, "id", None) or node.attr, isinstance(node.ctx, ast.Store)
        elif isinstance(node, ast.alias):
            yield node.name, False
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.arg, False


def test_only_the_documented_underscore_members_cross_packages():
    defined, used = defaultdict(set), defaultdict(set)
    for path, tree in SOURCES.items():
        for name, is_definition in names_in(tree):
            if re.match("_[a-zA-Z]", name):
                (defined if is_definition else used)[path.relative_to(PACKAGE).parts[0]].add(name)
    crossing = {name for package in used for name in used[package] - defined[package]}
    page = (ROOT / "docs/developing.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"^\| (?:`_\w+`,? ?)+", page, re.MULTILINE))
    allowed = set(re.findall(r"_\w+", " ".join(documented)))
    assert (
        crossing - {"_replace", "_asdict", "_field_defaults", "_exit", "_lent_variable"} == allowed
    )


def test_no_code_outside_its_file_names_a_mechanism():
    for kind in MECHANISMS.values():
        paths = [p for p, tree in SOURCES.items() if kind.__name__ in dict(names_in(tree))]
        # Crystals are built from them, as a user would.
        users = [path.stem for path in paths if path.parent.name != "crystal"]
        assert users == [kind.__module__.rpartition(".")[2]]
