defaults:
  - /schema/model@_here_: hybrid
