# The word-based example-based system of Liu, Li, Liu and Wang (2012).
defaults:
  - /schema/model@_here_: translator
  - _self_

name: word
components: [lm, rules, collocations, neighbours, editing, faithfulness]

example_selection: true
search: {pop_limit: 12, beam: 6, threshold: 12.0}
rules: {max_gaps: 0, per_source: 10}
max_span: ${.rules.max_phrase}
preset_weights: {words: 2.0}
