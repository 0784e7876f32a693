"""Recordings as MNE objects and arrays: opening them, and their signal space and noise."""
