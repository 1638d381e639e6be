"""The distribution `ITG`, which runs on the whole chart, the windowed chart or the beam."""
