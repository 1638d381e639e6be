"""The bitext chart: the ITG distribution, its back ends, pruning and trees."""
