"""Alignment models, and the EM loop that trains them all."""
