"""Commands whose options come in groups, and may come from a settings file."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdd.cli.crystal import CRYSTAL_ONLY
from jaxdd.cli.protocols import Loading
from jaxdd.cli.start import RANDOM_ONLY

_OF_ONE_PROTOCOL = tuple(each.name for each in fields(Loading) if each.name != "repeat")


@dataclass
class Given:
    """The values of all options of a command, and in `chosen` the names of those the user set."""

    command: str
    values: dict[str, Any]
    chosen: set[str]

    def mechanisms(self, system: Any) -> list[Any]:
        """Build the mechanisms of --mechanism.

        In `values`, their parsed tables replace the option's text, for the stored settings.
        """
        from jaxdd.cli.mechanisms import mechanism_of, table_of

        tables = [table_of(text, system) for text in self.values.pop("mechanism") or ()]
        self.values["mechanisms"] = tables or None
        return [mechanism_of(table, number, system) for number, table in enumerate(tables)]

    def loads(self, system: Any) -> list[Any]:
        """Build the loads of --load, and likewise put their tables in `values`."""
        from jaxdd.cli.specimens import load_of, load_tables

        tables = load_tables(self.values.pop("load"))
        self.values["loads"] = tables or None
        return [load_of(table, system.material) for table in tables]

    def with_script(self, system: Any, **own: Any) -> list[Any]:
        """Return the values of the options `own`; an input script's replace those left unset."""
        from_script = dict((system._origin or {}).get("settings", {}))
        for name in own.keys() & from_script.keys() - self.chosen:
            own[name] = self.values[name] = from_script.pop(name)
            print(f"From the script: --{name.replace('_', '-')} {own[name]}")
        if from_script:
            print(f"Not used from the script: {', '.join(from_script)}.")
        return list(own.values())


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Turn a function into a command, expanding each dataclass parameter into its options.

    A parameter `given` receives a `Given`, and adds the option --settings.
    """
    own = inspect.signature(function).parameters
    groups = {
        name: inspect.signature(kind).parameters
        for name, parameter in own.items()
        if is_dataclass(kind := parameter.annotation)
        and isinstance(kind, type)
        and kind is not Given
    }
    spread = {
        name: parameter.replace(kind=parameter.KEYWORD_ONLY)
        for group, whole in own.items()
        if whole.annotation is not Given
        for name, parameter in groups.get(group, {group: whole}).items()
    }

    def load_settings(context: typer.Context, path: Path | None) -> None:
        if path is not None:
            from jaxdd.cli.settings import read_settings

            context.default_map = read_settings(path, function.__name__, spread)

    @wraps(function)
    def with_options(context: typer.Context, settings: Any = None, **values: Any) -> None:
        sources = {name: getattr(context.get_parameter_source(name), "name", "") for name in values}
        _prefer_typed(values, {name for name in sources if sources[name] == "COMMANDLINE"})
        arguments = {name: values[name] for name in own if name in values and name not in groups}
        for name, names in groups.items():
            arguments[name] = own[name].annotation(**{field: values[field] for field in names})
        if "given" in own:
            chosen = {name for name in sources if sources[name] != "DEFAULT"}
            arguments["given"] = Given(function.__name__, values, chosen)
        with _ties_for(values):
            function(**arguments)

    text = "A TOML file of options. Those given here override it."
    option = typer.Option(help=text, callback=load_settings, is_eager=True, show_default=False)
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [inspect.Parameter("context", keyword, annotation=typer.Context), *spread.values()]
    if "given" in own:
        annotation = Annotated[Path | None, option]
        parameters.append(
            inspect.Parameter("settings", keyword, default=None, annotation=annotation)
        )
    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_options


def _ties_for(values: dict[str, Any]) -> AbstractContextManager[None]:
    """Build a crystal as release 0.2 did, if the command goes on with a run that this began."""
    if not (values.get("crystal") and values.get("out")) or values.get("overwrite"):
        return nullcontext()
    from jaxdd.base.rounding import ties_as_in_release_0_2
    from jaxdd.io.netcdf.run_folder import is_of_release_0_2

    return ties_as_in_release_0_2() if is_of_release_0_2(values["out"]) else nullcontext()


def _prefer_typed(values: dict[str, Any], typed: set[str]) -> None:
    """Clear the settings file's options that conflict with a start or load on the command line."""
    is_generated = any(values.get(name) is not None for name in ("random", "crystal", "specimen"))
    generator_options = (
        (*RANDOM_ONLY, *CRYSTAL_ONLY, "cell", "lx", "ly", "thickness", "radius", "core", "specimen")
        if is_generated
        else ()
    )
    file_options = "file", "format", "continues"
    replaced: dict[str, tuple[str, ...]] = {
        "file": generator_options,
        "random": file_options + CRYSTAL_ONLY,
        "crystal": (*file_options, "random", "specimen"),
    }
    replaced |= {"to_strain": ("to_stress",), "to_stress": ("to_strain",)}
    replaced |= {"to": ("to_force",), "to_force": ("to",)}
    replaced["specimen"] = ("crystal", "body", "cell", "lx", "ly", "thickness", "radius")
    replaced |= {"leg": _OF_ONE_PROTOCOL, "protocol": ("leg", "repeat")}
    replaced |= {"continues": ("medium",) if is_generated else ()}
    for shape in "cell", "body":
        has = {"film": "thickness", "coating": "thickness", "disk": "radius"}.get(
            values.get(shape, "")
        )
        replaced[shape] = tuple(name for name in ("thickness", "radius") if name != has)
    for one, others in replaced.items():
        if one in typed:
            values.update({name: None for name in others if name in values and name not in typed})
