"""Compilation without XLA's optimisation, which halves its time. This uses JAX's private parts."""

import inspect
import re
from functools import wraps

import jax
from jax._src import compiler
from jax.extend.mlir import ir

# These passes only make a program run faster, and take much of the time that is left.
_SKIPPED = (
    *("cpu-parallel-task-assigner", "simplify-while-loops", "while-loop-invariant-code-motion"),
    *("while-loop-constant-sinking", "reshape-mover"),
)
_BRIEF = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_disable_hlo_passes": ",".join(_SKIPPED),
}
MOST_ROWS = 32  # of a small program
_unoptimised = []


def _options():
    from jaxdd.base.compiling import _known

    return {name: value for name, value in _BRIEF.items() if _known(name, value)}


def in_subprocesses(monkeypatch):
    flags = (f"--{name}={str(value).lower()}" for name, value in _options().items())
    monkeypatch.setenv("XLA_FLAGS", " ".join(flags))


def compile_briefly(monkeypatch, most_rows):
    """A program that jaxdd gives options keeps them, unless it is small and not yet compiled."""
    brief, real = _options(), compiler.compile_or_get_cached

    @wraps(real)
    def compiled(*arguments, **named):
        given = inspect.signature(real).bind(*arguments, **named).arguments
        module, options = given["computation"], given["compile_options"]
        own = dict(options.env_option_overrides)
        is_small = _rows(module) <= most_rows
        if not own or (is_small and not _is_cached(given)):
            options.env_option_overrides = list((own | brief).items())
            _unoptimised.append(module.operation.attributes["sym_name"].value)
        return real(*arguments, **named)

    monkeypatch.setattr(compiler, "compile_or_get_cached", compiled)


def forget_programs():
    """They round differently from those of another process."""
    if _unoptimised:
        jax.clear_caches()
        _unoptimised.clear()


def _rows(module):
    """Positions come first among a program's arguments; later pairs may be rows of a log."""
    signature = str(ir.SymbolTable(module.operation)["main"].attributes["function_type"])
    positions = re.search(r"<(?:\d+x)?(\d+)x2xf", signature)
    return int(positions[1]) if positions else 0


def _is_cached(arguments):
    from jaxdd.base.program_cache import _Entry

    path = _Entry(**arguments).path
    return path is not None and path.exists()
