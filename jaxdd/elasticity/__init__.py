"""Systems, media and cells; their pair energies, and the sums of those."""
