"""From files and frames to checked matched sets."""
