"""The measures of coupling. `table` lists them by name."""
