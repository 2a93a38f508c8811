"""Moves rows between Spark, Python and the driver, caches them, and watches for lost hosts."""
