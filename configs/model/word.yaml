defaults:
  - /schema/model@_here_: word
