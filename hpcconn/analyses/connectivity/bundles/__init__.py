"""The permutation test on bundles of pairs."""
