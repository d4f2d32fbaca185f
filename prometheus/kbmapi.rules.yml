# Alerts for servers that are scraped as the job "kbmapi". docs/guides/monitoring.md says how to load them.
groups:
  - name: kbmapi
    rules:
      - alert: KbmapiNoServerReady
        expr: absent(kbmapi_ready{job="kbmapi"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No server can release a PIN, so no node can boot.

      - alert: KbmapiDown
        expr: up{job="kbmapi"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The server does not answer, or its certificate is refused.

      - alert: KbmapiNotReady
        expr: kbmapi_ready == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The server cannot release a PIN. Its /ready says why.

      - alert: KbmapiPinsFailing
        # A status has no series until it first occurs, and increase() overlooks that first step.
        expr: |
          increase(kbmapi_requests_total{route="GetTokenPin", status=~"5.."}[10m]) > 0
          or (
            kbmapi_requests_total{route="GetTokenPin", status=~"5.."}
            unless last_over_time(kbmapi_requests_total[1h] offset 10m)
          )
        labels: { severity: critical }
        annotations:
          summary: A node asked for its PIN and the server failed. Its log has the cause.

      - alert: KbmapiPinsSlow
        expr: |
          histogram_quantile(0.9, rate(kbmapi_request_duration_seconds_bucket{route="GetTokenPin"}[10m])) > 2.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: One PIN in ten takes more than 2.5 seconds. Look at the database.

      - alert: KbmapiDroppingConnections
        expr: increase(kbmapi_connections_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Connections were dropped at a limit. The log says whose.

      - alert: KbmapiSheddingRequests
        expr: increase(kbmapi_requests_shed_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Requests were refused to keep room for PINs.

      - alert: KbmapiDroppingLogLines
        expr: increase(kbmapi_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The log cannot be written. Look for a full disk.

      - alert: KbmapiPruningHeld
        expr: kbmapi_pruning_held == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The clock has jumped, so old records are not being removed. Check the clock.

      - alert: KbmapiNodesAhead
        expr: kbmapi_nodes_ahead > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Nodes are ahead of a restored backup, and wait for an operator to accept that.

      - alert: KbmapiAuditTrailWentBack
        # NaN, which stands for a database that is down, is filtered out first.
        expr: kbmapi_audit_sequence < max_over_time((kbmapi_audit_sequence >= 0)[1h:1m])
        labels: { severity: critical }
        annotations:
          summary: The database has gone back, by a restore or a replica that lagged. Enrolments and locks may be lost.

      - alert: KbmapiCertificateEndsSoon
        expr: |
          kbmapi_certificate_expiry_timestamp_seconds{certificate!="ca"} - time() < 21 * 86400
          or kbmapi_certificate_expiry_timestamp_seconds{certificate="ca"} - time() < 180 * 86400
        labels: { severity: warning }
        annotations:
          summary: A certificate is near its end. Renew it, and reload kbmapi.

      - alert: KbmapiCertificateEnding
        expr: kbmapi_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: { severity: critical }
        annotations:
          summary: A certificate has less than a week left. After that no node can boot.

      - alert: KbmapiBackupsStopped
        expr: time() - kbmapi_last_backup_timestamp_seconds > 3 * 3600
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: No backup has been made for three hours. See "journalctl -u kbmapi-backup".
