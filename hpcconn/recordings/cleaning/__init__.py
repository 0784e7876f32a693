"""From a continuous recording to clean trials."""
