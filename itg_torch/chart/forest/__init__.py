"""The aligner's chart: a forest that is pruned by another model's link posteriors."""
