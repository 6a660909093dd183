"""PyMC step methods: thin adapters over a sweep."""
