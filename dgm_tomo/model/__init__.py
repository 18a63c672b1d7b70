"""One block's problem: its grid, weighting, constraint and penalty, and the pilots that fit small copies."""
