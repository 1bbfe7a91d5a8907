# @package _global_
# The paper's application: heat waves and emergency visits of people with Alzheimer's disease.
#
#   clbart run study=paper design.cases.path=visits.csv design.exposures.path=weather.csv
#
# Visits need DATE, ZIP, RACE_ETH, SEX, AGE and diagnosis codes in columns that begin with DX.
# Weather needs DATE, ZIP, and Daymet's TMIN and TMAX (°C) and VP (Pa). Letter case is ignored.
title: Heat waves and emergency visits of people with Alzheimer's disease
design:
  date: DATE
  by: ZIP
  varying_only: true
  terms:
    TEMP: {mean_of: [TMIN, TMAX]}
    DEWPOINT: {dew_point: VP, unit: Pa}
    HEATWAVE: {heat_wave: TEMP, percentile: 95, days: 2}
    # Three-day means, as in the authors' example data; the paper's text says daily values.
    TEMP3: {moving_average: TEMP, days: 3}
    DEWPOINT3: {moving_average: DEWPOINT, days: 3}
    HOLIDAY: {holidays: US}
  diagnoses:
    columns: DX*
    conditions: paper
    require: AD
    icd10_from: "2015-10-01"
exposure: HEATWAVE
confounders: ns(TEMP3, 4) + ns(DEWPOINT3, 4) + HOLIDAY
moderators: [SEX, AGE, CHF, CKD, COPD, DEPRESSION, DIAB, HT, HYPERLIP]
subgroups:
  by: [RACE_ETH]
output: runs/paper
