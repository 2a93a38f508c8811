"""What a review writes to its folder."""
