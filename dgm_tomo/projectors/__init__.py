"""Scan geometries, and the back ends that turn one into an operator."""
