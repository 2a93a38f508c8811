"""Stores a review's evidence, writes the decision into it, and puts both into sentences for the reader."""
