defaults:
  - /schema/model@_here_: transducer
