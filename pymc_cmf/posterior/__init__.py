"""Stored draws as arrays: prediction and fold-in, with no PyMC model involved."""
