"""Reordering the source by chunks (Zhang, Zens and Ney 2007)."""
