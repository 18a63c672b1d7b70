"""Checks that only warn."""
