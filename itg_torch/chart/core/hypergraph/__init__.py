"""Inside, outside and traceback over an explicit forest, as tensor operations."""
