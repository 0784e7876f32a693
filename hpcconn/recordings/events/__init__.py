"""Events, from tables, annotations and trigger channels."""
