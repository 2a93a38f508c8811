"""Is the model wrong, and by how much? The tests, the level, the structure and the mispriced share."""
