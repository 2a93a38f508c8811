"""Simulates a motor portfolio whose true rates are known."""
