defaults:
  - /schema/model@_here_: voice
