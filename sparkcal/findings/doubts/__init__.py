"""Is it the model, or the data? One check for each thing that could look like a wrong price."""
