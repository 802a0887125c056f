"""Choosing ν. Scores need only be accurate enough to choose by: none is certified."""
