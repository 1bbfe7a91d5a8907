"""Where runs and fits are kept. docs/reference/storage.md describes the layout."""
