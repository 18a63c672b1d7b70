"""Limits above any real scan, checked before anything is allocated."""

MAX_SIDE = 32_768  # detector columns or rows, and the side of the image
MAX_VIEWS = 200_000
MAX_TEXT_BYTES = 16 * 2**20
