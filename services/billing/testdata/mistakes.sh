#!/usr/bin/env bash
# Writes mistakes.tar.gz: a backup in which format 1 has issued one wrong invoice of each kind.
# Usage: mistakes.sh HEADROOM, where HEADROOM is the binary of format 1. It also needs curl.
set -euo pipefail
headroom=$(realpath "$1")
backup=$(realpath "$(dirname "$0")")/mistakes.tar.gz
cd "$(mktemp -d)"
export HEADROOM_TOKEN=a-token-for-writing-the-backup HEADROOM_URL=http://127.0.0.1:18480

cat >catalog.yaml <<'YAML'
resources:
  calls: {kind: amount}
  vcpu: {kind: level}
  sent: {kind: counter}
plans:
  calls: {currency: USD, charges: [{name: calls, resource: calls, price: 1}]}
  bytes: {currency: USD, charges: [{name: sent, resource: sent, price: 1}]}
  peak: &peak {currency: USD, charges: [{name: peak, resource: vcpu, measure: peak, price: 10}]}
  peak2: *peak
  yen: {currency: JPY, fee: 4500}
  dollar: {currency: USD, fee: 30}
accounts:
  split: {plan: peak, start: 2026-04-01, end: 2026-05-01, changes: [{from: 2026-04-16, plan: peak2}]}
  expired: {plan: calls, start: 2026-03-01, end: 2026-04-01, credits: [{name: trial, amount: 100, expires: 2026-03-10}]}
  moved: {plan: yen, start: 2026-03-01, end: 2026-05-01, credits: [{name: bought, amount: 10000}]}
  counter: {plan: bytes, start: 2026-03-01, end: 2026-05-01}
  twice: {plan: calls, start: 2026-03-01, end: 2026-04-01}
  "*": {plan: dollar, start: 2026-01-01, end: 2026-05-01}
YAML
cat >usage.csv <<'CSV'
time,end,account,resource,quantity,id,source
2026-04-01,2026-05-01,split,vcpu,4,,
2026-03-05,,expired,calls,60,early,
2026-03-20,,expired,calls,40,late,
2026-03-01,,counter,sent,0,first,
2026-03-20,,counter,sent,60,middle,
2026-04-02,,counter,sent,100,last,
2026-03-10,,twice,calls,10,one,export
2026-01-11,,misdated,calls,1,typo,
2026-04-11,,misdated,calls,1,right,
CSV

"$headroom" up --catalog catalog.yaml --listen 127.0.0.1:18480 --nats-listen 127.0.0.1:18422 &
trap 'kill $!; wait' EXIT
until curl -sf "$HEADROOM_URL/readyz"; do sleep 0.2; done
post() { curl -sSf -H "Authorization: Bearer $HEADROOM_TOKEN" -H 'Content-Type: application/json' "$HEADROOM_URL$1" -d "$2"; }
begin() {
	post /v1/corrections '{"kind": "restate", "account": "twice", "source": "export", "reason": "again",
		"from": "2026-03-01T00:00:00Z", "to": "2026-04-01T00:00:00Z"}' | cut -d'"' -f4
}

"$headroom" send usage.csv
for id in $(begin) $(begin); do
	post "/v1/corrections/$id/usage" \
		'[{"time": "2026-03-10T00:00:00Z", "account": "twice", "resource": "calls", "quantity": 10, "id": "one"}]'
done
"$headroom" records void misdated typo --reason 'the month was wrong'
"$headroom" invoices close moved --through 2026-04-01
"$headroom" invoices close counter
grep -v -e sent catalog.yaml | sed -e 's/plan: bytes/plan: calls/' -e 's/plan: yen/plan: dollar/' >next.yaml
"$headroom" apply next.yaml
# Billing must have seen the new catalog before the reading is voided, or it would look at every invoice anyway.
sleep 3
"$headroom" invoices close --adjust
"$headroom" records void expired early --reason wrong
"$headroom" invoices close expired --adjust
"$headroom" records void counter middle --reason wrong
"$headroom" invoices close
"$headroom" invoices
rm -f "$backup"
"$headroom" backup "$backup"
