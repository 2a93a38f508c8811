"""What would mend the prices? Rules, rating tables and powers, with their proof and their exports."""
