"""The Python interface. The package exports its public names."""
