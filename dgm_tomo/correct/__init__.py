"""Faults of a scan: how each is found, and how it is mended. `search` is the entry point."""
