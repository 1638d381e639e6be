"""EM, the lexicon that all models share, Model 1 and the HMMs."""
