defaults:
  - /schema/model@_here_: hybrid

joint:
  seed: ${oc.select:seed,0}
