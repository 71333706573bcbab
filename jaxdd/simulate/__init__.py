"""Joins the model to the solvers, for one system at a time."""
