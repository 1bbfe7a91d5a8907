"""Sizes past which input is refused at once. docs/reference/files.md lists them for users."""

ROWS_IN_A_SET = 100_000
LEVELS = 256
TERMS = 12
MODERATORS = 2_000
CONFOUNDER_COLUMNS = 1_000
TREES = 2_000
SUBGROUPS = 2_000
RUNS = 200  # of a sweep
CHAINS = 100_000
DRAWS = 10_000_000
DAYS_BACK = 366
LINE_BYTES = 4_000_000
COLUMNS = 100_000
EXPANDED_BYTES = 100_000_000  # A compressed file may grow to this, or
EXPANSION = 250  # to so many times its size.
SPARSE_CELLS = 20_000_000  # that a sheet may span, if hardly any of them are filled
