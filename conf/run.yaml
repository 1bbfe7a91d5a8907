# How a study is composed; later entries win. `file` is the user's study file. Choose from the
# other groups on the command line: clbart run study.yaml grid=paper sampler=quick
defaults:
  - study: null
  - file: given
  - conditions: null
  - model: null
  - grid: null
  - sampler: null
  - cluster: null
  - _self_
