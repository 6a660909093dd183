"""Readers of the tables that users bring. Each turns one kind of input into cells."""
