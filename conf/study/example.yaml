# @package _global_
# Synthetic data with planted effects: CKD in group A, age in B, hypertension in C, none in D or E.
title: Heat waves and emergency visits (synthetic example)
synthetic: true
data:
  path: clbart://example
  strata: ID
  outcome: OUTCOME
exposure: HEATWAVE
confounders: ns(TEMP, 4) + ns(DEWPOINT, 4) + HOLIDAY
moderators: [FEMALE, AGE, CHF, CKD, COPD, DEPRESSION, DIAB, HT, HYPERLIP]
subgroups:
  by: [GROUP]
grid:
  trees: [10, 25]
sampler:
  target_ess: 400
  target_rhat: 1.01
  max_draws: 4000
output: runs/example
