"""The boosted benchmark: codes its features, trains it with either engine, and scores rows with it."""
