"""Lead fields, from boundary element models."""
