"""Earns exposure from cover dates."""
