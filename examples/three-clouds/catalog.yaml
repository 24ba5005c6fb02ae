# Acme subscribes to 300 instances and spreads them over three clouds.
resources:
  instances: {kind: level, unit: instance}

plans:
  pooled-300:
    currency: USD
    fee: 1000
    limits:
      # Any one cloud may hold half of the subscription.
      instances: {total: 300, clouds: {"*": 150}}
    charges:
      # The total over all clouds, netted hour by hour.
      - {name: pooled-overage, resource: instances, bill: overage, period: 1h, price: 0.50}
      # What each cloud sees alone. It never goes over, so the invoice has no such line.
      - {name: cloud-overage, resource: instances, bill: overage, period: 1h, by: cloud, price: 0.50}
    alerts:
      - {name: burst, resource: instances, above: 110, clear: 100}

accounts:
  acme: {plan: pooled-300, start: 2026-03-01}
