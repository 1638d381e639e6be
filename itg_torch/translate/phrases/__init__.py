"""Phrase pairs: extracting, scoring and looking them up."""
