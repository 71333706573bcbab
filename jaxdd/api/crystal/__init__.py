"""Random crystals with sources and obstacles on discrete slip planes."""
