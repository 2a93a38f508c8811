"""The Spark side: check the rows, split them, and run passes over them."""
