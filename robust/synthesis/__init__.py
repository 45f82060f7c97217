"""H∞ synthesis and D-K iteration."""
