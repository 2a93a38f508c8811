"""Conditions on features, as segments, alarms and repairs all use them: matching rows, wording and SQL."""
