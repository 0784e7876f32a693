"""Stored results as xarray and pandas objects."""
