"""Monitoring over time: an e-value that builds up over the periods, and may be looked at after each one."""
