# As published: the tagger's clauses are forced, and only head transducers translate them.
defaults:
  - transducer
  - _self_

components: [lm, rules, collocations, chart, voice, clauses]

clauses:
  mode: forced
  parts: transducer
  gains: phi
  tagger: {features: paper, units: true, repair: true, threshold: 0.0}
