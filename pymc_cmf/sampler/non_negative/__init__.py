"""The updates and the start of non-negative rows."""
