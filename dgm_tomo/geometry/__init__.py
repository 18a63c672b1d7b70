"""Scan geometries: the beams, the grids that make one concrete, and what the views cover."""
