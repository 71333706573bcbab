"""Pytrees, argument checks and control flow that every layer shares."""

import os

import jaxdd
from jaxdd.base.program_cache import keep_programs  # this imports JAX, which reads the variable

if jaxdd._lent_variable:
    os.environ.pop("JAX_ENABLE_X64", None)
keep_programs()
