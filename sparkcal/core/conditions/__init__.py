"""Bands and codes of features, and conditions on them: how they match rows, read as text and become SQL."""
