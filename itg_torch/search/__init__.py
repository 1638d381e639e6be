"""Exact best-first search over the bitext chart."""
