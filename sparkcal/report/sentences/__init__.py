"""Puts the findings and the decision into words, with one file for each subject."""
