"""What `verify` checks. It shares no code with the provers."""
