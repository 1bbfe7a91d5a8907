"""The fast method for large data, whose steps cost the same however many cases there are."""
