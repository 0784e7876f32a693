"""A subject's head surfaces, and where the head lies among the sensors."""
