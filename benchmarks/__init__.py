"""Speed and accuracy against peers. Run with `make bench`."""
