"""From cases and daily series to referent windows."""
