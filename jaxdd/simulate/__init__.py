"""Running one system: the loop of `loop.py`, and the parts that it is given.

docs/developing.md follows one run through these files.
"""
