# Every source of rules in one forest, and a second pass over its best candidates.
defaults:
  - /schema/model@_here_: translator
  - _self_

name: hybrid
components:
  [lm, rules, collocations, chart, voice, clauses, trees, neighbours, examples, joint, known_words, dates, negation, word_parts, accounting, faithfulness]

two_passes: true
candidates: 20
search: {pop_limit: 24, beam: 12, threshold: 9.0}
max_span: 10
rules: {per_source: 8, rare_gaps: 1, shapes: few}
# The character model of a Chinese or Japanese target only rescores, which is half the work.
lm: {character_order: 6, characters_in_search: false}
clauses: {parts: hiero}
trees: {optional: true}
preset_weights: {words: 2.6, target_given_source: 0.7, association: 0.2}
