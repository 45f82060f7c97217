"""Linear systems with exact delays: their text form, responses, interconnections and stability."""
