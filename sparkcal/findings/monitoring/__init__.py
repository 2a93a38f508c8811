"""Since when is the model wrong? Evidence period by period, and alarms."""
