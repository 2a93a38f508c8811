"""The statistics and tables of a review, one to a file.

A measure sums each batch of rows into a state, and computes its figures from the merged state.
"""
