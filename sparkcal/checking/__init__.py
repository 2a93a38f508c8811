"""Checks and totals the rows, and gives each its set, before anything is trained."""
