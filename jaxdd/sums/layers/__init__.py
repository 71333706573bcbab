"""The energy in a cell with rows of images, in N^1.5: dislocations sorted by height into layers.

Layers that are close meet pair by pair, and the others through the Fourier modes of a row. Lengths
are in periods of the row.
"""
