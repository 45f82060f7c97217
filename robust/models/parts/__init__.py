"""Systems that are not made of others, each kept as the user gave it."""
