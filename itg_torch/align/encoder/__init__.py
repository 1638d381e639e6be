"""A pretrained encoder's view of the text, and its join with the statistics."""
