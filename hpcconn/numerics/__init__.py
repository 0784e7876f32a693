"""Support for compiled kernels, small linear algebra, and the grid of pairs."""
