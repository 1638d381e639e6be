"""Decoders: searching for the best translation."""
