# Pay as you go, with a free tier, egress in blocks, a minimum and VAT.
#
#   acme     requests  900,000 x 0.0001 + 500,000 x 0.00005  = 115.00
#            egress    250 GB over, so 3 blocks x 4          =  12.00
#   startup  requests  100,000 x 0.0001 = 10.00, made up to    100.00
resources:
  requests: {kind: amount, unit: request}
  egress: {kind: amount, unit: GB}
plans:
  metered:
    currency: EUR
    minimum: 100
    limits:
      egress: {total: 500}
    charges:
      - name: requests
        resource: requests
        tiers: [{up_to: 100000, price: 0}, {up_to: 1000000, price: 0.0001}, {price: 0.00005}]
      - {name: egress, resource: egress, bill: overage, package: 100, price: 4}
accounts:
  "*": {plan: metered, start: 2026-03-01, timezone: Europe/Berlin, tax: 19}
