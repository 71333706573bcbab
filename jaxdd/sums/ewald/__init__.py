"""The doubly periodic energy in N log N: close pairs one by one, and the rest on a mesh."""
