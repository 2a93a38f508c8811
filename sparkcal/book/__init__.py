"""Turns the user's tables into checked rows, with their split and the driver's sample."""
