# Prometheus' alerting rules for `streamhawkes run --metrics PORT`, scraped as the job streamhawkes.
groups:
  - name: streamhawkes
    rules:
      # Those that are part of the fleet's incident have no series. The fleet's own has no key.
      - alert: StreamhawkesIncident
        expr: max by (job, key, kind) (streamhawkes_incident_open) > 0
        labels: {severity: page}
        annotations:
          summary: '{{ $labels.kind }} in {{ or $labels.key "the whole feed" }}'

      - alert: StreamhawkesTooManyIncidentsToName
        expr: sum by (job, instance) (streamhawkes_open_incidents{scope!="part"}) > 100
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} incidents are open, and only 100 have alerts of their own"

      - alert: StreamhawkesNotWatching
        expr: up{job="streamhawkes"} == 0 or streamhawkes_healthy == 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.instance }} is down, or cannot read its source"

      - alert: StreamhawkesPagerFails
        expr: streamhawkes_undelivered_incidents > 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} lines wait for the webhook or for Alertmanager"

      - alert: StreamhawkesLostIncidents
        expr: increase(streamhawkes_lost_incidents_total[1h]) > 0
        labels: {severity: page}
        annotations:
          summary: The pager's outbox is full; the log has the lines that it dropped

      - alert: StreamhawkesStaleModel
        expr: max by (job, key) (streamhawkes_staleness) > 0.05
        for: 6h
        labels: {severity: ticket}
        annotations:
          summary: 'The model of {{ or $labels.key "the feed" }} no longer fits; refit it'
