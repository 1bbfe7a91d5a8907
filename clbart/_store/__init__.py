"""Where runs and fits are kept. docs/storage.md describes the layout."""
