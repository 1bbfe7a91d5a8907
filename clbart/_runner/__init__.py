"""From a study to jobs on Ray actors, and from their draws to results."""
