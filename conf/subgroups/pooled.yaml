# The study's subgroups, and everybody together too.
pooled: true
