"""Compiling jaxdd's programs for an A100 without one, and counting what the compiler makes."""
