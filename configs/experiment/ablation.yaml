# @package _global_
# The hybrid whole, and then without each component that it can spare. Each job is tuned afresh.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.minus: >-
        [],[collocations],[examples],[joint],[known_words],[dates],[negation],[faithfulness],
        [word_parts],[accounting],[voice],[clauses],[trees]
