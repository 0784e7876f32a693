"""The paragraphs of the methods text that all analyses share, and the works that it cites."""
