"""Grids of sources on a template's cortex or in its volume, and their parcels."""
