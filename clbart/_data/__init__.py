"""The numbers that are fitted, and what they mean."""
