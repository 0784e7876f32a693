"""Inverse methods scored on simulations. `compare-methods` is a command, and no part of a study."""
