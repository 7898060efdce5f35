annotations:
  SlimFaas/DefaultVisibility: Private
