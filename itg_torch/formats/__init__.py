"""One module for each file format: text goes in, and records come out."""
