"""What users call, and the flow of a review."""
