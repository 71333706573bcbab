"""The protocols as the loop takes them: each sets the load, ends the run, and keeps its curves."""
