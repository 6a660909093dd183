"""One sweep over all unknowns of a model, on NumPy arrays. Sampling, MAP and fold-in use it."""
