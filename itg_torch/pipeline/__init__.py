"""What users hold, save and load."""
