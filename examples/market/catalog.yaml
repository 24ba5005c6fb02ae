# acme lends half of what it can spare, initech stands in reserve, and globex buys.
resources:
  vcpu: {kind: level, unit: vCPU}
plans:
  standard:
    currency: USD
    fee: 100
    limits: {vcpu: {total: 100}}
    charges:
      - {name: vcpu-overage, resource: vcpu, bill: overage, period: 1h, price: 0.50}
accounts:
  acme:
    plan: standard
    start: 2026-01-01
    market: [{resource: vcpu, share: 50, rate: 0.18, floor: 0.09, period: 15m}]
  initech:
    plan: standard
    start: 2026-01-01
    market: [{resource: vcpu, rate: 0.18, period: 1m, reserve: true}]
  globex: {plan: standard, start: 2026-01-01}
  exchange: {plan: standard, start: 2026-01-01}
market:
  interval: 1h
  commission: 10
  broker: exchange
  premiums: [{percent: 5, min_length: 4h}]
  failover: {vcpu: {quantity: 4}}
