"""The aligner's ITGs: the default one that the HMMs score, and the papers' grammars."""
