# The word-based system as published. Add tuning.rounds=0 to keep its fixed weights.
defaults:
  - word
  - _self_

components: [lm, rules, collocations, neighbours, editing]

lm: {order: 3, character_order: 0}
rules: {max_phrase: 1, discount: 0.0}
edit_costs: {risk_floor: 0.0, scale: 1.0}
collocate_lexicon: false
placements: 1
without_example: false
default_weights: false
weights:  # eq. 10, 12 and 14
  target_given_source: 1.0
  deletions: -100.0  # the paper has no length term, so words must not be free to drop
  dropped_unlinked: -100.0
  lm: 1.0
  mwa3: 1.0
  log_similarity: 1.0
