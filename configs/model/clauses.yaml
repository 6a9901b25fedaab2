defaults:
  - /schema/model@_here_: clauses
