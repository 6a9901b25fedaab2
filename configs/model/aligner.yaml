defaults:
  - /schema/model@_here_: aligner
