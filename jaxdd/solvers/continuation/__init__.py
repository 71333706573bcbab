"""Following a minimum as the load rises, up to the fold where it vanishes."""
