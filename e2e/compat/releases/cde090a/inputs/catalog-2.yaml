resolution: 5s
grace: 36500d
issuer: Example Hosting
resources:
  calls: {kind: amount, unit: call}
  cost: {kind: amount, unit: EUR}
  traffic: {kind: counter, unit: GB}
  vcpu: {kind: level, unit: vCPU}
  vm: {kind: level, unit: instance}
  compute: {kind: work, unit: CU, formula: "vcpu * 2"}
images:
  os:
    versions: {"1": {released: 2024-01-01}}
    points: [[0d, 0.5], [1000d, 1.5]]
plans:
  standard:
    currency: EUR
    fee: 100
    limits: {vcpu: {total: 10}}
    charges:
      - {name: calls, resource: calls, price: 0.12}
      - {name: resold, resource: cost, price: 1.1}
      - {name: traffic, resource: traffic, tiers: [{up_to: 10, price: 1}, {price: 0.5}]}
      - {name: overage, resource: vcpu, bill: overage, period: 1h, price: 0.50}
      - {name: os, resource: vm, price: image}
      - {name: jobs, resource: compute, price: 2}
    rules:
      - {name: surge, period: 1h, when: {vcpu: {above: 5}}, percent: 10, of: [overage]}
  live:
    currency: USD
    cycle: year
    limits: {vcpu: {total: 100}}
    charges: [{name: overage, resource: vcpu, bill: overage, period: 1h, price: 0.50}]
    alerts: [{name: burst, resource: vcpu, above: 110, clear: 100}]
accounts:
  acme:
    plan: standard
    start: 2025-01-01
    end: 2025-04-01
    timezone: Europe/Berlin
    tax: 19
    credits:
      - {name: trial, amount: 50, expires: 2025-02-01}
      - {name: prepaid, amount: 5000, from: 2025-02-01}
  lender: {plan: live, start: 2026-12-20}
  buyer: {plan: live, start: 2026-12-20}
  noisy: {plan: live, start: 2026-12-20}
market: {commission: 10}
