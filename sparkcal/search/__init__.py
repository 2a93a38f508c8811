"""Where to look: test functions and segments, learned on the driver before the test rows are seen."""
