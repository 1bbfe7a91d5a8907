"""From bytes to tables: formats, encodings, numbers, labels and dates."""
