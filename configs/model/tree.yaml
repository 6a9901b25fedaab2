defaults:
  - /schema/model@_here_: tree
