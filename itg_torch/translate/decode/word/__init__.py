"""The word-based ITG decoder: A*, CYK and hooks."""
