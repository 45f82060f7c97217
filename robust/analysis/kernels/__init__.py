"""Compiled inner loops of the proofs."""
