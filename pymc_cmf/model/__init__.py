"""The model as plain data: joined labels, unknowns and their priors. No PyMC model is built."""
