# Prometheus rules for Headroom itself. Scrape /metrics of each process with a token of the role monitor.
groups:
  - name: headroom
    rules:
      - alert: HeadroomPartIsDown
        expr: min by (part) (headroom_up) == 0
        for: 1m
        annotations: {summary: "{{ $labels.part }} does not answer."}
      - alert: HeadroomHasNoMeter
        expr: absent(headroom_meter_partitions > 0)
        for: 1m
        annotations: {summary: "No meter holds a partition, so usage only waits in the stream."}
      - alert: HeadroomLags
        expr: max(headroom_lag_seconds) > 120
        for: 5m
        annotations: {summary: "Usage takes {{ $value | humanizeDuration }} to reach the sums. Cycles wait to close."}
      - alert: HeadroomBufferFills
        expr: max(headroom_buffer_bytes / headroom_buffer_limit_bytes) > 0.7
        annotations: {summary: "The usage stream is {{ $value | humanizePercentage }} full. At 100% senders are refused."}
      - alert: HeadroomRefusesRecords
        expr: >-
          sum(rate(headroom_meter_records_total{outcome="rejected"}[10m])) > 0
          or sum(rate(headroom_gateway_records_total{outcome="rejected"}[10m])) > 0
        for: 15m
        annotations: {summary: "Records are being refused. See headroom rejected, and the senders' logs."}
      - alert: HeadroomCannotBill
        expr: sum(headroom_billing_failing_accounts) > 0
        for: 10m
        annotations: {summary: "{{ $value }} accounts could not be billed. See headroom invoices."}
      - alert: HeadroomAnswersErrors
        expr: sum(rate(headroom_http_requests_total{code=~"5.."}[5m])) / sum(rate(headroom_http_requests_total[5m])) > 0.05
        for: 5m
        annotations: {summary: "{{ $value | humanizePercentage }} of requests fail."}
      - alert: HeadroomRefusesToBill
        expr: max(headroom_billing_refused) > 0
        for: 1m
        annotations: {summary: "The stores or clocks disagree, or a repair is unfinished. See headroom doctor."}
      - alert: HeadroomDropsEvents
        expr: sum(rate(headroom_meter_dropped_events_total[10m])) > 0
        annotations: {summary: "NATS refuses events about margins, work or rejections. See the meters' logs."}
