"""Draws the charts. `sparkcal.plots` offers them to users."""
