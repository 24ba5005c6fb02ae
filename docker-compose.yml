# Three NATS nodes, ClickHouse, and the services. First: deploy/secrets.sh ./headroom > .env
# The links are in the clear, so ports are published on loopback only.
name: headroom

x-nats: &nats
  image: nats:2.15
  command: [--config, /etc/nats/nats.conf]
  restart: unless-stopped

x-nats-environment: &nats-environment
  NATS_LISTEN: 0.0.0.0:4222
  NATS_CLUSTER_LISTEN: 0.0.0.0:6222
  NATS_LEAF_LISTEN: 0.0.0.0:7422
  NATS_DATA: /data
  NATS_ROUTE_PASSWORD: ${NATS_ROUTE_PASSWORD:?}
  NATS_ISSUER_PUBLIC: ${NATS_ISSUER_PUBLIC:?}
  HEADROOM_NATS_PASSWORD: ${HEADROOM_NATS_PASSWORD:?}
  HEADROOM_NATS_SYSTEM_PASSWORD: ${HEADROOM_NATS_SYSTEM_PASSWORD:?}

x-service: &service
  build: .
  restart: unless-stopped
  depends_on: [nats-1, nats-2, nats-3, clickhouse]
  environment: &service-environment
    HEADROOM_NATS: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
    HEADROOM_NATS_USER: headroom
    HEADROOM_NATS_PASSWORD: ${HEADROOM_NATS_PASSWORD:?}
    HEADROOM_CLICKHOUSE: clickhouse://headroom@clickhouse:9000/headroom
    HEADROOM_CLICKHOUSE_PASSWORD: ${HEADROOM_CLICKHOUSE_PASSWORD:?}
    HEADROOM_REPLICAS: "3"
    HEADROOM_LISTEN: 0.0.0.0:8080
    HEADROOM_INSECURE: "true"
    HEADROOM_LOG_FORMAT: json

services:
  nats-1:
    <<: *nats
    environment:
      <<: *nats-environment
      NATS_NAME: nats-1
      NATS_CLUSTER_ADVERTISE: nats-1:6222
      NATS_ROUTE_1: nats://route:${NATS_ROUTE_PASSWORD}@nats-2:6222
      NATS_ROUTE_2: nats://route:${NATS_ROUTE_PASSWORD}@nats-3:6222
    volumes: ["./deploy:/etc/nats:ro", "nats-1:/data"]
    ports: ["127.0.0.1:4222:4222"]
  nats-2:
    <<: *nats
    environment:
      <<: *nats-environment
      NATS_NAME: nats-2
      NATS_CLUSTER_ADVERTISE: nats-2:6222
      NATS_ROUTE_1: nats://route:${NATS_ROUTE_PASSWORD}@nats-1:6222
      NATS_ROUTE_2: nats://route:${NATS_ROUTE_PASSWORD}@nats-3:6222
    volumes: ["./deploy:/etc/nats:ro", "nats-2:/data"]
    ports: ["127.0.0.1:4223:4222"]
  nats-3:
    <<: *nats
    environment:
      <<: *nats-environment
      NATS_NAME: nats-3
      NATS_CLUSTER_ADVERTISE: nats-3:6222
      NATS_ROUTE_1: nats://route:${NATS_ROUTE_PASSWORD}@nats-1:6222
      NATS_ROUTE_2: nats://route:${NATS_ROUTE_PASSWORD}@nats-2:6222
    volumes: ["./deploy:/etc/nats:ro", "nats-3:/data"]
    ports: ["127.0.0.1:4224:4222"]

  clickhouse:
    image: clickhouse/clickhouse-server:26.7
    restart: unless-stopped
    environment:
      CLICKHOUSE_USER: headroom
      CLICKHOUSE_PASSWORD: ${HEADROOM_CLICKHOUSE_PASSWORD:?}
    volumes: ["clickhouse:/var/lib/clickhouse"]

  gateway:
    <<: *service
    command: [serve, gateway, console]
    environment:
      <<: *service-environment
      HEADROOM_TOKEN: ${HEADROOM_TOKEN:?}
      HEADROOM_NATS_ISSUER: ${HEADROOM_NATS_ISSUER:?}
      HEADROOM_NATS_SYSTEM_PASSWORD: ${HEADROOM_NATS_SYSTEM_PASSWORD:?}
    ports: ["127.0.0.1:8080:8080"]
  meter:
    <<: *service
    command: [serve, meter]
    scale: 2
  billing:
    <<: *service
    command: [serve, billing]
  market:
    <<: *service
    command: [serve, market]
  dispatcher:
    <<: *service
    command: [serve, dispatcher]
  notifier:
    <<: *service
    command: [serve, notifier]

volumes: {nats-1: {}, nats-2: {}, nats-3: {}, clickhouse: {}}
