"""Learning from gold links by gradient descent: the link scorer, and tuning an encoder."""
