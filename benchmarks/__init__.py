"""Accuracy and speed of pymc_cmf beside other tools. See README.md in this folder."""
