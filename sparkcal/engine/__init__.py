"""How rows travel: on Spark or in memory, with the scans that all measures share."""
