"""One sweep over all unknowns of a schema, on NumPy arrays. Sampling, MAP and fold-in use it."""
