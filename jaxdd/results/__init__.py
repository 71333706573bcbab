"""What runs return, and how that is shown to people."""
