"""Faults that show in the frames themselves, and are found without a pilot."""
