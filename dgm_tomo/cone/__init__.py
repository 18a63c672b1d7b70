"""A cone-beam volume in slabs, each solved with what a few fan-beam slices showed."""
