"""From any file, table or iterable to tokenised, numbered pairs, sharded among processes."""
