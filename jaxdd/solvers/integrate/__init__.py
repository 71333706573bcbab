"""Time integrators for a gradient flow."""
