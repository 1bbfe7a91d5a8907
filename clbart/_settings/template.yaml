# A clbart study. Try it with `clbart check study.yaml`, then `clbart run study.yaml`.
# Paths are relative to this file. What is commented out is optional.

# title: Heat waves and emergency visits

# A table of matched sets, with one row for each case day and each control day.
data:
  path: visits.csv
  strata: ID              # the column, or list of columns, naming the matched set
  outcome: OUTCOME        # 1 for the case, 0 for its controls
  # weights: DEATHS       # the number of cases that a set stands for
  # clusters: [YEAR, MONTH] # sets that may share noise, for intervals and the test
  # area: ZIP             # the column naming each set's area
  # coordinates: [LON, LAT]

# Or, in place of `data`, build time-stratified sets from cases and an exposure series.
# design:
#   cases: {path: visits.csv}
#   exposures: {path: weather.csv}
#   population: {path: people.csv, groups: [AGE, SEX]}   # for attributable rates
#   areas:                            # traits of each area, for moderators or subgroups
#     path: zips.csv
#     coordinates: [LON, LAT]         # near areas are then taken to be alike, and you get a map
#   date: DATE                        # or [YEAR, MONTH, DAY]
#   by: ZIP
#   months: [5, 6, 7, 8, 9]
#   period: [2005-01-01, 2015-12-31]  # when cases were collected
#   trend: 8                          # a spline in the date, with 8 degrees of freedom a year
#   fill: {TMEAN: 3}                  # fill its gaps of up to 3 days
#   terms:
#     HEATWAVE: {heat_wave: TMEAN, percentile: 95, days: 2}
#     TEMP: {moving_average: TMEAN, days: 3}
#     HOLIDAY: {holidays: US}

exposure: HEATWAVE                    # a column, or one term such as I(OZONE / 10)
confounders: ns(TEMP, 4) + HOLIDAY    # a formula; ns() is R's natural spline
moderators: [FEMALE, AGE, CKD]        # who might be affected differently
dispersion: auto                      # allow for daily counts that vary more than chance
# area_effects: true                  # with several areas, give each its own estimate; always do
#                                     # so if a moderator describes areas, as greenness does
# keep_missing: true                  # analyse the cases that lack a moderator too
# categorical: [REGION]               # columns whose numbers are only labels
# labels: {HEATWAVE: Heat wave, AGE: Age (years)}  # for the report, with units in brackets

# Or, as `exposure`, several named terms and lagged curves, each with trees of its own.
# exposure:
#   ozone: I(OZONE / 10)
#   temperature: {curve: TMEAN, lag: 21, contrasts: {cold: 1, heat: 99}}

# subgroups:
#   by: [RACE_ETH]                    # one analysis for each value
#   where: {oldest: AGE >= 85}
#   pooled: true                      # and one of everybody, named "all"

# model: {trees: 25, k: 1.0, base: 0.95, power: 2.0, sparse: true, min_leaf: 5}
# grid:                               # every combination is fitted and ranked by WAIC
#   trees: [10, 25]
#   tree_prior: [[0.95, 2], [0.5, 3]] # (base, power) pairs

# sampler: {method: fast, chains: 4, warmup: 5000, draws: 1000, thin: 5, seed: 0}
# cluster: {address: local, workers: null}
# report:
#   increment: 1                      # odds ratios are for this many units of exposure
#   min_count: 11                     # keep smaller groups out of what is shared
#   scenarios: {none: {HEATWAVE: {at_most: 0}}}  # the cases that another exposure would spare

output: runs/study                    # holds individual-level data
