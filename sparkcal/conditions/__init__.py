"""One language of conditions on features, for segments, alarms and repairs."""
