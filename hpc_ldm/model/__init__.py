"""The latent dynamics model, and the surrogate that users query."""
