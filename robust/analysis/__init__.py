"""μ over frequency: peaks, their proofs, margins and worst-case gain."""
