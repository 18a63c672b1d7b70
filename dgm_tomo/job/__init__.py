"""A run on files: its plan, workspace, resuming, report and cluster."""
