"""Views that were not taken from where the geometry says: tilt, motion, and a cone's middle row."""
