"""What a fit holds: its draws, as arrays and as ArviZ data, and the record of its run."""
