"""The back ends, which turn a geometry into a forward projection and its transpose."""
