"""Shows a result: its sentences, the page, the charts, the folder, the history and MLflow."""
