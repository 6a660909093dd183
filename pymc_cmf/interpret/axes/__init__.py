"""Axes for the latent space that are the same in every draw, and how stable they are."""
