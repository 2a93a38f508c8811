"""The boosted benchmark: bin features, train with either engine, score."""
