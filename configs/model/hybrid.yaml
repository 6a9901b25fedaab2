# Every source of rules in one forest, and a second pass over its best candidates.
defaults:
  - /schema/model@_here_: translator
  - _self_

name: hybrid
components:
  [lm, rules, collocations, chart, voice, clauses, trees, neighbours, examples, joint, known_words, dates, negation, faithfulness]

two_passes: true
candidates: 20
search: {pop_limit: 24, beam: 12, threshold: 9.0}
max_span: 10
rules: {per_source: 8, rare_gaps: 1, shapes: few}
# A character model gains nothing here. If it is asked for, it only rescores, for half the work.
lm: {character_order: 0, characters_in_search: false}
clauses: {parts: hiero}
trees: {optional: true}
preset_weights: {words: 2.6, target_given_source: 0.7, association: 0.2}
