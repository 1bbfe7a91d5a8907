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
labels:
  HEATWAVE: Heat wave
  TEMP: Temperature (°C)
  DEWPOINT: Dew point (°C)
  HOLIDAY: Holiday
  FEMALE: Female
  AGE: Age (years)
  CHF: Heart failure
  CKD: Kidney disease
  COPD: Lung disease
  DEPRESSION: Depression
  DIAB: Diabetes
  HT: Hypertension
  HYPERLIP: Hyperlipidaemia
  GROUP: Group
subgroups:
  by: [GROUP]
grid:
  trees: [10, 25]
sampler:
  target_ess: 400
  target_rhat: 1.01
  max_draws: 4000
output: runs/example
