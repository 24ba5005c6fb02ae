# A higher limit in office hours, and 10% more for hours in which CPU and memory are both over.
#
#   Monday   16:00  17:00  18:00
#   vcpu         4      4     14   x 1     = 22.00
#   memory       0     16     16   x 0.25  =  8.00
#   joint    10% of (4 + 14 + 8)           =  2.60
resources:
  vcpu: {kind: level, unit: vCPU}
  memory: {kind: level, unit: GB}
plans:
  office:
    currency: GBP
    limits:
      vcpu:
        total: 10
        schedule:
          - {during: "Mon-Fri 09:00-18:00", total: 20}
      memory: {total: 64}
    charges:
      - {name: vcpu, resource: vcpu, bill: overage, period: 1h, price: 1}
      - {name: memory, resource: memory, bill: overage, period: 1h, price: 0.25}
    rules:
      - name: joint
        period: 1h
        when: {vcpu: {above: 0}, memory: {above: 0}}
        percent: 10
        of: [vcpu, memory]
accounts:
  acme: {plan: office, start: 2026-03-01}
