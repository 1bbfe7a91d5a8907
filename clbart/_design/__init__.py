"""From a user's tables to the numbers that are fitted."""
