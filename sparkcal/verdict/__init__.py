"""Doubts, advice, and the sentences that tell a result to its readers."""
