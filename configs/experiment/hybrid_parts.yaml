# @package _global_
# The hybrid with one part switched off at a time. It is finer than experiment=ablation, which
# removes whole components. Choose rows with label=whole,joint_model.
rows:
  whole: {model: {}}
  examples: {model: {example_rules: false, example_words: false}}
  example_rules: {model: {example_rules: false}}
  example_words: {model: {example_words: false}}
  collocations: {model: {translation_selection: false, collocate_lexicon: false}}
  joint_model: {model: {joint: {epochs: 0}}}
  gaps: {model: {rules: {max_gaps: 0}}}
  known_words: {model: {known_words: false}}
  character_lm: {model: {lm: {character_order: 0}}}
  voice: {model: {voice: {mode: "off"}}}
  clauses: {model: {clauses: {mode: "off"}}}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      label: >-
        whole,examples,example_rules,example_words,collocations,joint_model,gaps,known_words,
        character_lm,voice,clauses
