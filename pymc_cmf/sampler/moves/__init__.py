"""Moves that change several unknowns together, where one at a time would mix slowly."""
