"""For whom is the model wrong? Segments, and actual/expected by one and by two columns."""
