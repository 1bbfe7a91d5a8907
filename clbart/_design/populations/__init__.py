"""From tables of populations to person-time."""
