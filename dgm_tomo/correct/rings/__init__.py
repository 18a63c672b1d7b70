"""Stripes in the sinograms, which become rings in the images."""
