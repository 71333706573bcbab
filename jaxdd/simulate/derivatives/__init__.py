"""The derivatives of results. None differentiates the loop itself; each starts from its result."""
