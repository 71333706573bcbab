"""The files of other dislocation codes and of viewers."""
