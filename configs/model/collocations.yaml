defaults:
  - /schema/model@_here_: collocations
  - _self_

name: collocations
