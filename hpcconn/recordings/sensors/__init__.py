"""Which channels are sensors, where they lie, and their projectors."""
