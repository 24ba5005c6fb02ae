resources:
  vcpu: {kind: level, unit: vCPU}
  memory: {kind: level, unit: GB}
  disk: {kind: level, unit: GB}
  egress: {kind: counter, unit: GB}
  compute: {kind: work, unit: CU, formula: "(vcpu + memory / 4) * 3600"}
plans:
  small:
    currency: USD
    limits:
      vcpu: {total: 1}
    charges:
      - {name: vcpu-overage, resource: vcpu, bill: overage, period: adaptive, price: 0.50}
      - {name: jobs, resource: compute, price: 0.01}
    alerts:
      - {name: burst, resource: vcpu, above: 100, clear: 90, action: throttle}
accounts:
  acme: {plan: small, start: 2026-01-01}
