"""What a fit holds: its draws, as arrays and as ArviZ data."""
