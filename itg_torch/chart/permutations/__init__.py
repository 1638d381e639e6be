"""The chart of one sequence, whose derivations are its ITG permutations."""
