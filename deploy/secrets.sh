#!/bin/sh
# Prints new secrets for a cluster, as an environment file: deploy/secrets.sh ./headroom > .env
set -eu
# The leading letter keeps NATS from reading a password as a number.
for name in HEADROOM_TOKEN HEADROOM_NATS_PASSWORD HEADROOM_NATS_SYSTEM_PASSWORD HEADROOM_CLICKHOUSE_PASSWORD NATS_ROUTE_PASSWORD; do
	echo "$name=s$(od -An -N20 -tx1 /dev/urandom | tr -d ' \n')"
done
"${1:-headroom}" tokens issuer
