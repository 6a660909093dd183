"""The PyMC route: the graph of a model, the step method and the fold-in model."""
