# Meters this machine for one account:
#   headroom up --catalog examples/agent/catalog.yaml
#   headroom agent --config examples/agent/agent.yaml --token-file headroom-data/token
cloud: on-prem
account: acme
collectors:
  - type: host
    measure:
      - {metric: cpu, resource: vcpu}
      - {metric: memory, resource: memory}
      - {metric: disk, resource: disk}
      - {metric: network_sent, resource: egress}
hooks:
  throttle: [examples/hooks/append, commands.jsonl]
