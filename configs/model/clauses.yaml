defaults:
  - /schema/model@_here_: clauses
  - _self_

name: clauses
