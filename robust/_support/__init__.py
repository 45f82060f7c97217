"""Errors, display and other plumbing that knows nothing of control."""
