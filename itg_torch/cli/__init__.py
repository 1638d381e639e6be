"""One small module a command: parse options, call the library, print."""
