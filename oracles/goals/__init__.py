"""Published and seeded tuning problems, and their goals' values by other routes."""
