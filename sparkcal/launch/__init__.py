"""Finds the platform's Spark session, or starts a local one with Java and the SynapseML jars."""
