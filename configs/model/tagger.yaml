defaults:
  - /schema/model@_here_: tagger
