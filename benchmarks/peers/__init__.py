"""Adapters for the other tools. None of them imports pymc_cmf."""
