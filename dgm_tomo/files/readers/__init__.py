"""Readers of general formats: TIFF, HDF5 and MRC."""
