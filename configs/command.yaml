# Shared by all verbs: a single run writes only the files it is asked for.
defaults:
  - _self_

hydra:
  run:
    dir: .
  output_subdir: null
  job:
    chdir: false
  help:
    app_name: ebmt
    template: |
      Options are written key=value. These are the keys and their current values:

      $CONFIG
      Config groups, chosen as group=name:

      $APP_CONFIG_GROUPS
      Add --multirun to sweep over values, as in key=1,2. --hydra-help lists Hydra's flags.
