resources:
  cost: {kind: amount, unit: USD}

plans:
  resale:
    currency: USD
    charges:
      # Every category but Tax: the reseller reclaims AWS's tax, and may charge its own.
      - name: aws
        resource: cost
        price: 1
        where: {charge_category: [Usage, Purchase, Credit, Adjustment]}
      - name: compute-markup
        resource: cost
        price: 0.15
        where: {charge_category: Usage, service: [AmazonEC2, AmazonRDS]}
      - name: storage-markup
        resource: cost
        price: 0.05
        where: {charge_category: Usage, service: AmazonS3}

accounts:
  "*": {plan: resale, start: 2026-03-01}
