"""Is the model good enough to sign? Limits on the error of its worst group."""
