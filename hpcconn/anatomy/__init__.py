"""Templates and atlases, subjects' heads, and forward models."""
