"""Priors: the `Prior` that users write, its density, and the defaults for all other parameters."""
