"""The command line, the only part that starts a Spark session."""
