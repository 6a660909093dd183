"""Relations and the labels of entities: validated, immutable and free of PyMC."""
