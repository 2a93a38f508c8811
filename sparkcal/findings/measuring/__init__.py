"""What all topics measure with: the plan, the judged rows, the noise of the claims, and tests and ratios."""
