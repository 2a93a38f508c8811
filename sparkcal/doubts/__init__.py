"""Doubts: causes other than a wrong price that could give the same figures. `catalogue.py` lists their checks."""
