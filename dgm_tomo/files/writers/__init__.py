"""Volumes on disk, and their preview."""
