"""Predictions of cells, completed tables and ranked lists."""
