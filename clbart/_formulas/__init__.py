"""R's formulas and expressions: from text to columns."""
