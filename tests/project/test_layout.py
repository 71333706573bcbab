"""Rules of the layout that import-linter cannot check."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pytest
from systems import ROOT

import jaxdd as dd
from jaxdd.elasticity.cells.body import Body
from jaxdd.elasticity.cells.names import CELLS
from jaxdd.elasticity.media.isotropic import Isotropic
from jaxdd.elasticity.media.names import MEDIA
from jaxdd.mechanisms.function import FunctionName
from jaxdd.mechanisms.kinds import STORED_KINDS
from jaxdd.simulate.run import LoadControl, Run, Stepper

PACKAGE = Path(dd.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.glob("*/**/*.py")
}
PARTICULAR = {
    **{kind: name for name, kind in STORED_KINDS.items() if kind is not FunctionName},
    **{kind: name for name, kind in CELLS.items() if issubclass(kind, Body)},
    **{kind: name for name, kind in MEDIA.items()},
    Isotropic: "isotropic",
}
# These build things by name as a user would, list them, or read what earlier releases stored.
MAY_NAME_THEM = (
    "analysis/peach_koehler.py",
    *("api/crystal/", "cli/", "elasticity/cells/names.py", "elasticity/media/names.py"),
    *("io/netcdf/migration.py", "execution/old_manifests.py"),
)
HOOKS = {name for name, value in vars(dd.Mechanism).items() if callable(value) and name[0] != "_"}


def names_in(tree):
    """Each name, with whether it is defined there or only used."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name, True
        elif isinstance(node, ast.Name | ast.Attribute):
            yield getattr(node, "id", None) or node.attr, isinstance(node.ctx, ast.Store)
        elif isinstance(node, ast.alias):
            yield node.name, False
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.arg, False


def strings_in(tree):
    constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return {value for value in constants if isinstance(value, str)}


def own_members(kind):
    """The underscore members of a class that none of its bases has."""
    members = {*vars(kind), *vars(kind).get("__annotations__", ())}
    inherited = {name for base in kind.__bases__ for name in dir(base)}
    return {name for name in members - inherited if re.match("_[a-z]", name)}


def leaks(sources):
    """Where a file knows a particular mechanism, body or medium other than its own."""
    found = []
    for path, tree in sources.items():
        names, strings = {name for name, _ in names_in(tree)}, strings_in(tree)
        defined = {name for name, is_definition in names_in(tree) if is_definition}
        accessed = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        bases = {
            ast.unparse(b) for n in ast.walk(tree) if isinstance(n, ast.ClassDef) for b in n.bases
        }
        for kind, stored_name in PARTICULAR.items():
            home = kind.__module__.removeprefix("jaxdd.").replace(".", "/")
            if (
                path.startswith((home.removesuffix("/medium"), *MAY_NAME_THEM))
                or kind.__name__ in bases
            ):
                continue
            by_name = {kind.__name__} & (names | strings)
            if path != "results/relaxation.py":  # whose summary counts "exits"
                by_name |= {stored_name} & strings
            by_member = own_members(kind) & ((accessed - defined) | strings)
            found += [(path, word) for word in sorted(by_name | by_member)]
        # "energy" is also the name of a column.
        if path.startswith(("simulate/", "mechanisms/", "api/", "execution/")):
            found += [(path, hook) for hook in sorted(strings & HOOKS - {"energy", "update"})]
    return found


def test_no_file_but_its_own_knows_a_particular_mechanism_body_or_medium():
    assert leaks(SOURCES) == []


@pytest.mark.parametrize(
    ("code", "word"),
    [
        ("isinstance(each, Sources)", "Sources"),
        ("type(each).__name__ == 'Obstacles'", "Obstacles"),
        ("kind == 'grain-boundaries'", "grain-boundaries"),
        ("having(mechanisms, 'thermal_noise')", "thermal_noise"),
        ("each._pieces", "_pieces"),
        ("getattr(each, '_resolved')", "_resolved"),
        ("system.cell._modes", "_modes"),
        ("type(medium) is Isotropic", "Isotropic"),
    ],
)
def test_such_knowledge_would_be_caught(code, word):
    assert leaks({"simulate/loop.py": ast.parse(code)}) == [("simulate/loop.py", word)]


def test_only_the_documented_underscore_members_cross_packages():
    defined, used = defaultdict(set), defaultdict(set)
    for path, tree in SOURCES.items():
        for name, is_definition in names_in(tree):
            if re.match("_[a-zA-Z]", name):
                (defined if is_definition else used)[path.partition("/")[0]].add(name)
    crossing = {name for package in used for name in used[package] - defined[package]}
    page = (ROOT / "docs/developing.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"^\| (?:`_\w+`,? ?)+", page, re.MULTILINE))
    of_libraries = {"_replace", "_asdict", "_fields", "_field_defaults", "_exit", "_lent_variable"}
    allowed = set(re.findall(r"_\w+", " ".join(documented)))
    assert crossing - of_libraries - allowed == set()
    assert allowed - set().union(*used.values()) == set()


def test_a_run_and_its_parts_are_composed_and_cannot_change():
    assert dd.deform  # which imports all steppers and protocols
    assert Run.__subclasses__() == []
    assert all(each.__subclasses__() == [] for each in LoadControl.__subclasses__())
    steppers = Stepper.__subclasses__()
    steppers += [each for base in steppers for each in base.__subclasses__()]
    assert all(vars(each)["__dataclass_params__"].frozen for each in (Run, *steppers))
    for path, tree in SOURCES.items():
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        for function in functions if path.startswith("simulate/") else ():
            sets = (n for n in ast.walk(function) if isinstance(n, ast.Attribute))
            changed = [ast.unparse(n) for n in sets if isinstance(n.ctx, ast.Store)]
            assert function.name == "__init__" or changed == [], (path, function.name)


def test_the_tests_are_in_the_folders_of_the_code():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - {"project"} == {path.partition("/")[0] for path in SOURCES}


def test_no_text_or_list_is_multiplied_by_a_condition():
    """Readers take `"text" * flag` for a mistake; an `if` says it plainly."""
    found = []
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                is_text = isinstance(getattr(node.left, "value", None), str)
                is_sequence = is_text or isinstance(node.left, ast.JoinedStr | ast.List | ast.Tuple)
                is_condition = isinstance(node.right, ast.Compare | ast.BoolOp | ast.UnaryOp)
                is_flag = re.match(
                    r"bool\(|isinstance\(|(\w+\.)*(is|has)_", ast.unparse(node.right)
                )
                if is_sequence and (is_condition or is_flag):
                    found.append((path, node.lineno))
    assert found == []
