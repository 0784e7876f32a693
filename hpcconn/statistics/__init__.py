"""Designs, permutations and bundles. Arrays in, arrays out."""
