"""The chart under a window: small blocks along a monotone chain."""
