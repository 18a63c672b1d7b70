"""The paper's method. Knows nothing of CT or files."""
