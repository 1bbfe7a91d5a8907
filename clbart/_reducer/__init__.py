"""From a stored run to its tables."""
