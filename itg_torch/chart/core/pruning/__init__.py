"""Estimates that tell promising cells from hopeless ones."""
