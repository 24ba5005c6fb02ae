resources:
  calls: {kind: amount, unit: call}
plans:
  starter:
    currency: USD
    fee: 30
    charges:
      - {name: calls, resource: calls, price: 0.01}
  pro:
    currency: USD
    fee: 90
    charges:
      - {name: calls, resource: calls, price: 0.005}
