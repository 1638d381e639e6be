"""Carrying spans, labels and tags from a sentence to its translation."""
