"""A whole tariff: each peril's frequency and severity, or its premium, and their total."""
