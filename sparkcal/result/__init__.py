"""The result of a review: its tables, verdicts and warnings."""
