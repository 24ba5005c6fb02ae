# IP transit: 100 Mbit/s committed, and the 95th percentile of 5-minute samples above that.
#
# The busiest 5% of April, 36 hours, is free. That drops the day at 900 but only half the day at 250.
#   burstable  (250 - 100) x 5 = 750.00
resources:
  link: {kind: level, unit: Mbit/s}
plans:
  transit:
    currency: USD
    fee: 400
    limits:
      link: {total: 100}
    charges:
      - {name: burstable, resource: link, bill: overage, measure: p95, sample: 5m, price: 5}
accounts:
  acme: {plan: transit, start: 2026-04-01}
