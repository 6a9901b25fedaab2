defaults:
  - /schema/model@_here_: hiero
