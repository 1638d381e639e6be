"""Word alignment: `Aligner`, its results, and how a model is trained and stored."""
