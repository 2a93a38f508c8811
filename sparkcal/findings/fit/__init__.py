"""How well do the prices fit and rank the claims, and would recalibration help?"""
