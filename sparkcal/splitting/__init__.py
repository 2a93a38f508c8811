"""Divides policies into learning, boosting and test sets."""
