# A baseline: the pretrained network with its own beam search. The corpus only lends its tokenisers.
defaults:
  - /schema/model@_here_: translator
  - _self_

name: network_alone
components: [lm, rules, network]

network_alone: true
exact_match: false
# The search's result is not used, so it is made as small as it can be.
candidates: 1
search: {pop_limit: 1, beam: 1}
rules: {max_gaps: 0, max_phrase: 1, per_source: 1}
lm: {order: 2, character_order: 0}
