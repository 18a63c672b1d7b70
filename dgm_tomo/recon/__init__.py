"""From a block's problem to its images: calibration, the stop, and diagnosis."""
