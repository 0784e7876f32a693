"""A reader for each file format, with what MNE's reader passes over."""
