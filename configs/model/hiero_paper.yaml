# Voice in the rules as published. Needs GiNZA, or data.parses.
defaults:
  - hiero
  - _self_

components: [lm, rules, collocations, chart, voice]

lm: {character_order: 0}
voice:
  mode: hard
  words: false
  classifier: {parser: ginza, features: f1+f2}
