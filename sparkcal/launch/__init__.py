"""Finds the platform's Spark session, or starts one. Nothing else starts a session."""
