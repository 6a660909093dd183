"""Take in later entities and cells, by fold-in or by an update."""
