"""All that programs may rely on, one fact to a line. Run this file to record a release's."""

import inspect

import typer

import jaxdd as dd
from jaxdd.cli.main import app
from jaxdd.results.status import WORDS
from jaxdd.solvers.methods import METHODS


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        default = "" if each.default is each.empty else f" = {each.default!r}"
        position = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        if each.name != "self":
            yield f"{name}({each.name}{position}{default})"


def attributes(name, kind):
    declared = [field for base in kind.__mro__ for field in inspect.get_annotations(base)]
    for field in {*dir(kind), *declared}:
        if not field.startswith("_") or field in ("__getitem__", "__iter__", "__len__"):
            yield f"{name}.{field}"
            if inspect.isfunction(method := getattr(kind, field, None)) and field[0] != "_":
                yield from arguments(f"{name}.{field}", method)


def in_python():
    for module in dd, dd.plot:
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if callable(value):
                yield from arguments(name, value)
            if inspect.isclass(value):
                yield from attributes(name, value)
            # Users get some classes that they cannot import.
            kind = getattr(value, "__annotations__", {}).get("return")
            if getattr(kind, "__module__", "").startswith("jaxdd") and not hasattr(
                dd, kind.__name__
            ):
                yield from attributes(f"{name}()", kind)


def on_the_command_line():
    program = typer.main.get_command(app)
    for name, command in {"": program, **program.commands}.items():
        for each in command.params:
            for option in each.opts + each.secondary_opts:
                default = "" if each.default is None else f" = {each.default!r}"
                yield f"jaxdd {name} {option}{default}"


def facts():
    statuses = [f"status {int(code)}: {words}" for code, words in WORDS.items()]
    return {*in_python(), *on_the_command_line(), *statuses, *(f"method {m}" for m in METHODS)}


if __name__ == "__main__":
    print(*sorted(facts()), sep="\n")
