triggers:
  - {name: nightly, schedule: "0 3 * * *", timezone: Europe/Paris}
annotations:
  SlimFaas/DefaultVisibility: Private
