"""The compiled parts of the search over frequency."""
