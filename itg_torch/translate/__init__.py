"""Translation: `Translator`, and how a system is built."""
