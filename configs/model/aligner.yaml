defaults:
  - /schema/model@_here_: aligner
  - _self_

name: aligner
