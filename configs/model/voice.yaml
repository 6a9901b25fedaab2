defaults:
  - /schema/model@_here_: voice
  - _self_

name: voice
