"""Saved fits and checkpoints. docs/file_format.md describes both."""
