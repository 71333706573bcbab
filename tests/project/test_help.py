"""`help` is enough: every public name is explained and typed, and its example runs."""

import doctest
import inspect
import re

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxdd as dd

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dd, dd.plot)
    for name in module.__all__
    if name != "plot"
}
# Runs make these; no user does.
MADE_BY_RUNS = dd.Relaxation, dd.Evolution, dd.History, dd.Events, dd.Reactions, dd.Snapshot
MADE_BY_RUNS += (dd.Barrier,)
ROLES = dd.HardStop, dd.StressField, dd.MobilityLaw, dd.Noise
BASES = dd.Cell, dd.Medium, dd.Mechanism, dd.Solver


def with_methods(value):
    """A hook is explained once, on its base class."""
    yield value
    base = next((b for b in BASES if inspect.isclass(value) and b in value.__mro__[1:]), object)
    for name, method in inspect.getmembers(value, inspect.isroutine) * inspect.isclass(value):
        is_ours = (getattr(method, "__module__", None) or "").startswith("jaxdd")
        if is_ours and name[0] != "_" and not hasattr(base, name):
            yield method


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", text, re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_result_is_explained(name):
    assert ">>>" in section(inspect.getdoc(PUBLIC[name]), "Examples")
    for each in with_methods(PUBLIC[name]):
        if each in MADE_BY_RUNS + BASES + ROLES or each is dd.Infinite:
            continue
        text, signature = inspect.getdoc(each), inspect.signature(each)
        if inspect.isclass(each):
            signature = inspect.signature(
                each.__new__ if issubclass(each, tuple) else each.__init__
            )
        arguments = [name for name in signature.parameters if name not in ("self", "_cls")]
        assert re.findall(r"^    \**(\w+):", section(text, "Args"), re.MULTILINE) == arguments, each
        if not inspect.isclass(each) and signature.return_annotation is not None:
            assert section(text, "Returns"), each


@pytest.mark.parametrize("name", PUBLIC)
def test_no_signature_says_any(name):
    value = PUBLIC[name]
    members = inspect.getmembers(value) if inspect.isclass(value) else [("", value)]
    for short, member in members:
        function = member.fget if isinstance(member, property) else member
        is_public = short[:1] != "_" or short in ("__init__", "__getitem__")
        if is_public and (inspect.isfunction(function) or inspect.ismethod(function)):
            assert not re.search(r"\bAny\b", str(inspect.signature(function))), function


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"dd": dd, "jax": jax, "jnp": jax.numpy, "np": np, "__name__": "example"}
    runner, report = doctest.DocTestRunner(verbose=False), []
    for each in with_methods(PUBLIC[name]):
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(each), names, name, None, None)
        runner.run(test, out=report.append)
    pyplot.close("all")
    assert runner.tries
    assert not runner.failures, "".join(report)
