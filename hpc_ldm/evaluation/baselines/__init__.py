"""Classical reduced models, fitted to the snapshots that the surrogate was trained on. Validation data tunes them."""
