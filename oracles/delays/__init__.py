"""Seeded loops with unrelated delays, whose peaks a dense search finds."""
