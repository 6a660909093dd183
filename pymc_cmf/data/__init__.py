"""Relations, entity labels and features: validated, immutable and free of PyMC."""
