# Hierarchical translation in which Chinese relative clauses go through head transducers.
defaults:
  - hiero
  - _self_

name: transducer
components: [lm, rules, collocations, chart, voice, clauses, faithfulness]
