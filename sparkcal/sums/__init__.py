"""Batches of rows, samples and mergeable sums: what the Spark side and the statistics share."""
