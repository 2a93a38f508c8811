"""A correction to a tariff: how it is chosen, kept and exported."""
