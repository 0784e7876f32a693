"""From significant bundles to the fewest links that account for them."""
