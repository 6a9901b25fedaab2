defaults:
  - /schema/model@_here_: tagger
  - _self_

name: tagger
