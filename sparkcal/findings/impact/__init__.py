"""Who pays more under other prices?"""
