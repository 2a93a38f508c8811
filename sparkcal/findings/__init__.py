"""What a review finds, with one folder for each topic. Nothing here needs Spark."""
