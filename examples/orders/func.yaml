annotations:
  SlimFaas/PathsStartWithVisibility: Private:/pack
  SlimFaas/SubscribeEvents: Private:order-packed
