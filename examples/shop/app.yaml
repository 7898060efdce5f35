name: shop
include: [lib]
config:
  CURRENCY: EUR
