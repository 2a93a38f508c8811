"""The review of a tariff, which runs the flow once for each part."""
