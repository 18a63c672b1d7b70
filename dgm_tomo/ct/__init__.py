"""One block of rows: its problem, its calibration and its solution."""
