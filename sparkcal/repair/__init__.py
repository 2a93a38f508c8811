"""Repairs, which are corrections to a tariff: how they are fitted, saved and exported."""
