"""Searches for where a model may be wrong: test functions and segments, learned before the test rows are seen."""
