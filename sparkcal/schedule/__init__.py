"""What scheduled reviews need: a history, and MLflow logging."""
