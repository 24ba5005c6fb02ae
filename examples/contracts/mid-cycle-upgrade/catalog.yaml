# Ten days of April on one plan and twenty on another. Fees and included calls are prorated.
#
#   starter  fee 300 / 3     = 100.00   calls (1,500 - 1,000) x 0.02   = 10.00
#   pro      fee 900 x 2 / 3 = 600.00   calls (22,000 - 20,000) x 0.01 = 20.00
resources:
  calls: {kind: amount, unit: call}
plans:
  starter:
    currency: USD
    fee: 300
    limits: {calls: {total: 3000}}
    charges: [{name: calls, resource: calls, bill: overage, price: 0.02}]
  pro:
    currency: USD
    fee: 900
    limits: {calls: {total: 30000}}
    charges: [{name: calls, resource: calls, bill: overage, price: 0.01}]
accounts:
  acme:
    plan: starter
    start: 2026-04-01
    changes: [{from: 2026-04-11, plan: pro}]
