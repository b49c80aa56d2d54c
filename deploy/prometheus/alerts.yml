groups:
  - name: sfilter-servers
    rules:
      - alert: SfilterDown
        expr: up{job="sfilter"} == 0 or absent(up{job="sfilter"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: An sfilter server cannot be scraped.

      - alert: SfilterStoreLost
        expr: sfilter_store_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot read its store, so instruments are waiting."

      - alert: SfilterStoreErrors
        expr: increase(sfilter_store_errors_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: The store of {{ $labels.instance }} failed a call. Check its disk and the log.

      - alert: SfilterCallsFailing
        expr: |
          sum by (instance) (rate(sfilter_rpcs_total{code=~"INTERNAL|DATA_LOSS|UNAVAILABLE"}[5m]))
            / sum by (instance) (rate(sfilter_rpcs_total{method!="Health"}[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its calls."

      - alert: SfilterStepsSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (
            rate(sfilter_rpc_duration_seconds_bucket{method=~"Loop|Observe|Suggest"}[5m])
          )) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One step in a hundred takes over 250 ms on {{ $labels.instance }}.

      # A step of 1,000 small sessions takes about a second.
      - alert: SfilterGroupStepsSlow
        expr: |
          histogram_quantile(0.9, sum by (instance, le) (
            rate(sfilter_rpc_duration_seconds_bucket{method="StepGroup"}[15m])
          )) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One group step in ten takes over 5 s on {{ $labels.instance }}.

      - alert: SfilterSessionsContested
        expr: |
          rate(sfilter_write_conflicts_total[5m])
            > 0.1 * rate(sfilter_commit_duration_seconds_count[5m])
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Sessions keep moving between servers. Route by the sfilter-session header.

      - alert: SfilterSessionLimitNear
        expr: max(sfilter_stored_sessions / sfilter_stored_sessions_limit) > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The store is nearly at --max-sessions.

      - alert: SfilterStreamLimitNear
        expr: sfilter_open_streams / sfilter_open_streams_limit > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is nearly at --max-streams."

      - alert: SfilterSnapshotRebuilt
        expr: increase(sfilter_snapshot_rebuilds_total[1h]) > 0
        labels: { severity: info }
        annotations:
          summary: A snapshot was unusable. Expected after an upgrade; otherwise check the disk.

  - name: sfilter-sessions
    rules:
      # Only while it measures, when the instrument's time can still be saved.
      # NOT_IDENTIFIED is left out: the estimate is sound, and later settings may settle it.
      - alert: SfilterEstimateInDoubt
        expr: |
          max by (session, code) (sfilter_session_warning{code=~"MODEL_MISFIT|IMPOSSIBLE_OUTCOME|PRIOR_EDGE|NOT_CONVERGED|DRIFT|NO_SIGNAL|OUT_OF_RANGE"})
            and on (session) time() - sfilter_session_last_observation_timestamp_seconds < 600
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Session {{ $labels.session }} is measuring with the warning {{ $labels.code }}.

      # The count is the session's own, so it carries on where the session moves to another server.
      - alert: SfilterParameterJumped
        expr: |
          max by (session) (sfilter_session_jumps_total)
            - min by (session) (min_over_time(sfilter_session_jumps_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A parameter of session {{ $labels.session }} jumped. Check what was calibrated from it.

      # It lasts until the session is measured or deleted, or a later one tracks the same goals.
      # The wait gives a scheduler that measures when a session falls due the time to do so.
      - alert: SfilterSessionOverdue
        expr: time() - max by (session) (sfilter_session_due_timestamp_seconds) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Session {{ $labels.session }} may have drifted beyond its tolerance. Measure it again.

      # Ends by itself after 30 minutes of silence, since many sessions have no stop rule.
      - alert: SfilterSessionWentQuiet
        expr: |
          (time() - max by (session) (sfilter_session_last_observation_timestamp_seconds) > 900 < 1800)
            unless on (session) sfilter_session_done == 1
        labels: { severity: info }
        annotations:
          summary: Session {{ $labels.session }} stopped measuring without meeting a stop rule.
