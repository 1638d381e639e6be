"""The phrase-based decoder: beam search, reordering constraints and tuning."""
