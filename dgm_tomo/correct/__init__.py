"""Faults of a scan, one to a file: how each is found, and how it is mended."""
