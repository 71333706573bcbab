"""The applied stress, and the protocols that say how it changes."""
