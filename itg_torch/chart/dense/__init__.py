"""The whole chart: a cell for every source span and target span."""
