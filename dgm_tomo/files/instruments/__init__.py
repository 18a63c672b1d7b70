"""Readers of the files that scanners and microscopes write."""
