# The clause tagger as published.
defaults:
  - clauses

features: paper
units: true
repair: true
threshold: 0.0
