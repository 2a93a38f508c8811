"""The result of a review: its stored format, and the types that it is read back into."""
