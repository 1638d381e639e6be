"""What the charts of the canonical grammar share. That grammar derives each alignment once."""
