"""A review's evidence, the decision beside it, and the form in which both are stored."""
