resolution: 30s
grace: 2h
issuer: {name: Nimbus Ltd, tax_id: DE123456789, address: {country: DE}, iban: DE89370400440532013000, bic: COBADEFF, footer: Thanks}
numbering: {format: "INV-{year}-{number:5}"}
payment_terms: 14
negative_due: carry
sampling: {min: 10s, max: 5m}
resources:
  vcpu:
    kind: level
    unit: vCPU
    hold: 2m
    units: {millicore: 0.001}
    metric: {name: cpu_cores, match: {job: node}, account: namespace, cloud: {value: aws}, attributes: {zone: {label: az}}, unit: millicore}
  data-out: {kind: counter, unit: GB}
  tokens:
    kind: amount
    event: {type: prompt, value: "$.usage['in.total'][0]", attributes: {model: $.model}}
  jobs: {kind: work, unit: CU, formula: "vcpu * 2 + data_out"}
images:
  rhel:
    versions: {9.10: {released: 2026-02-01, patches: 3, maintenance_cost: 120}, "9.1": {released: "2024-05-01"}}
    curve: {min: 0.02, max: 0.10, max_age: 1080d, rise: early}
  debian: {points: [[0d, 0.01], [365d, 0.06]]}
plans:
  base: &base
    currency: EUR
    cycle: month
    fee: "1000"
    minimum: 1500
    limits:
      vcpu:
        clouds: {aws: 100, azure: 50, "*": 25}
        schedule: [{during: "Mon-Fri 09:00-18:00", users: {east: 400}}]
        tolerance: 2.5
      tokens: {total: 2000, per: day}
    charges:
      - {name: over, resource: vcpu, bill: overage, period: 1h, price: 0.5, credit: 0.1, by: cloud, during: "Sat,Sun"}
      - {name: p95, resource: vcpu, bill: overage, measure: p95, sample: 5m, where: {cores: 8, region: [eu, us]}, limit: 4, price: 1, package: 2}
      - {name: seats, resource: tokens, measure: unique, field: user, mode: volume, tiers: [{up_to: 5, price: 9}, {price: 7}]}
      - {name: machines, resource: vcpu, price: image, from: 2026-03-01, until: 2026-06-12T16:00}
    rules:
      - {name: joint, period: day, when: {vcpu: {above: 0, up_to: 5}}, percent: 4, of: [over], fee: 1, group: g}
    alerts:
      - {name: burst, resource: vcpu, above: 110, clear: 100, for: 30s, by: cloud, window: 5m, action: throttle}
      - {name: tokens, resource: tokens, above: 80}
  no: {<<: *base, fee: 2000}
accounts:
  004200:
    plan: base
    start: 2026-03-01
    end: 9999-12-31
    anchor: 2026-04-15
    timezone: Europe/Berlin
    tax: 19
    limits: {tokens: {total: 5}}
    changes: [{from: 2026-05-01, plan: no}]
    credits: [{name: welcome, amount: 50, from: 2026-03-01, expires: 2026-09-01}]
    contracts: [{image: rhel, period: 18mo, target: latest-1, notice: 14d}, {image: debian, patches: 0}]
    market: [{resource: vcpu, user: east, share: 40, floor: 0.01, period: 30m}]
  Müller €: {plan: no, start: 2026-01-01}
  "*": {plan: base, start: 2026-01-01}
market:
  look_back: 7d
  horizon: 6h
  offer_lifetime: 5m
  commission: 15
  premiums: [{percent: 5, min_length: 4h, min_quantity: 100, resources: [vcpu]}]
  failover: {vcpu: {quantity: 50, account: pool}}
