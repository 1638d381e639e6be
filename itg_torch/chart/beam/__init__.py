"""The chart that keeps a few target spans for each source span."""
