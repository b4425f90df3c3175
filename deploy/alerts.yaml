# Prometheus alert rules. They expect the nodes' /metrics under the job name "negawatt".
groups:
  - name: negawatt
    rules:
      - alert: NegawattNodeDown
        expr: up{job="negawatt"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: NegawattDatabaseLost
        expr: negawatt_database_lag_seconds > 5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its database, and answers VENs with 503."
      - alert: NegawattWritesFailing
        expr: increase(negawatt_database_failures_total{kind="write"}[3m]) > 0  # shorter than `for`, so that a failover passes
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot store readings or answers. Check the database and its disk."
      - alert: NegawattNoLeader
        expr: sum(negawatt_lease_held{name="vtn.outreach"}) != 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No single node sends pushes and holds the XMPP login."
      - alert: NegawattDispatchLate
        expr: max by (queue) (negawatt_trading_oldest_due_job_seconds{queue=~"dispatch|checks|real-time"}) > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A job of the queue {{ $labels.queue }} is overdue, so events or reserve calls are late."
      - alert: NegawattJobsBehind
        expr: max by (queue) (negawatt_trading_oldest_due_job_seconds) > 900
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The queue {{ $labels.queue }} is over 15 minutes behind."
      - alert: NegawattIntakeBehind
        expr: max(negawatt_trading_intake_lag_seconds) > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Readings wait to be taken in, so live checks cannot see a shortfall."
      - alert: NegawattRefusingVens
        expr: sum(rate(negawatt_http_responses_total{status="503"}[5m])) > 0.05 * sum(rate(negawatt_http_responses_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of OpenADR 2.0 requests get 503."
      - alert: NegawattRefusingRestClients
        expr: sum(rate(negawatt_rest_responses_total{status=~"429|5.."}[5m])) > 0.05 * sum(rate(negawatt_rest_responses_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of OpenADR 3 requests get 429 or a server error."
      - alert: NegawattLockContended
        expr: rate(negawatt_database_lock_wait_seconds_total[5m]) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} waits for the write lock over half of the time."
      - alert: NegawattEventLoopStalled
        expr: negawatt_event_loop_lag_seconds > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps VENs waiting for over a second. Add workers or nodes."
      - alert: NegawattDraftsHeld
        expr: max(negawatt_trading_held_drafts) > 0
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "Statements have waited for review for a day."
      - alert: NegawattNotificationsFailing
        expr: delta(negawatt_trading_notifications{status="failed"}[1h]) > 0
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "A webhook or e-mail of trading has been given up on."
      - alert: NegawattCertificateExpiring
        expr: negawatt_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within three weeks."
