secrets: [SIGNING_KEY]
triggers:
  - {name: everything, source: /*}
