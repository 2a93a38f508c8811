"""A simulated motor portfolio with a known true rate."""
