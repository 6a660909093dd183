"""One chain whose cells are divided among the workers of a cluster."""
