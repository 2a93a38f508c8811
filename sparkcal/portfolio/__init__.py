"""Turns the user's tables into checked rows: claims, earning, netting, the split and the driver's sample."""
