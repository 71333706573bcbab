"""Pytrees, argument checks and control flow that every layer shares."""
