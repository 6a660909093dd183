"""Aligned dimensions, slopes and correlations: what a fit says about its data."""
