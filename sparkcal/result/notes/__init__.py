"""The sentences that are part of the evidence, since they need the rows."""
