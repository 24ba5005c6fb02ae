# 300 instances, spread over any clouds, with two layers of overage.
#
# 09:00-10:00 runs 330. The next ten minutes run 360, but that hour as a whole is under.
#   hourly   30 x 0.50              = 15.00
#   burst    (30 + 60 / 6) x 0.20   =  8.00
resources:
  instances: {kind: level, unit: instance}
plans:
  committed:
    currency: USD
    fee: 1000
    limits:
      instances: {total: 300}
    charges:
      - {name: hourly, resource: instances, bill: overage, period: 1h, price: 0.50}
      - {name: burst, resource: instances, bill: overage, period: adaptive, price: 0.20}
accounts:
  acme: {plan: committed, start: 2026-03-01}
