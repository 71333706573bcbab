"""The jobs: each turns the checked arguments of a call into a run, and its tables into a result."""
