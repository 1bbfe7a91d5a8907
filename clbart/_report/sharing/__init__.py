"""Making results fit to share."""
