defaults:
  - /schema/model@_here_: collocations
