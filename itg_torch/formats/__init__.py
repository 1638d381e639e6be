"""One module a file format, and the corpus in memory."""
