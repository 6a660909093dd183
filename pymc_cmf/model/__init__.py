"""The PyMC graph of a schema, and reading the schema back from a graph."""
