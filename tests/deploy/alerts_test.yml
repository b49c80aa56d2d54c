# For promtool. Server "bad" must raise each alert, and server "good" none.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 30s

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="sfilter", instance="bad"}', values: 1x4 0x20 }
      - { series: 'up{job="sfilter", instance="good"}', values: 1x25 }
      - { series: 'sfilter_store_up{instance="bad"}', values: 1x4 0x20 }
      - { series: 'sfilter_store_up{instance="good"}', values: 1x25 }
      - { series: 'sfilter_store_errors_total{instance="bad"}', values: 0x4 1x20 }
      - { series: 'sfilter_store_errors_total{instance="good"}', values: 7x25 }
      - { series: 'sfilter_snapshot_rebuilds_total{instance="bad"}', values: 0x4 1x20 }
      - { series: 'sfilter_snapshot_rebuilds_total{instance="good"}', values: 2x25 }
      - { series: 'sfilter_rpcs_total{instance="bad", method="Loop", code="OK"}', values: 0+95x25 }
      - { series: 'sfilter_rpcs_total{instance="bad", method="Loop", code="INTERNAL"}', values: 0+5x25 }
      - { series: 'sfilter_rpcs_total{instance="bad", method="Health", code="OK"}', values: 0+900x25 }
      - { series: 'sfilter_rpcs_total{instance="good", method="Loop", code="INVALID_ARGUMENT"}', values: 0+50x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="bad", method="Loop", le="0.25"}', values: 0+90x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="bad", method="Loop", le="1.0"}', values: 0+100x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="bad", method="Loop", le="+Inf"}', values: 0+100x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="good", method="ImportSession", le="1.0"}', values: 0x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="good", method="ImportSession", le="+Inf"}', values: 0+9x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="bad", method="StepGroup", le="5.0"}', values: 0+1x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="bad", method="StepGroup", le="30.0"}', values: 0+2x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="bad", method="StepGroup", le="+Inf"}', values: 0+2x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="good", method="StepGroup", le="0.25"}', values: 0+0x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="good", method="StepGroup", le="5.0"}', values: 0+9x25 }
      - { series: 'sfilter_rpc_duration_seconds_bucket{instance="good", method="StepGroup", le="+Inf"}', values: 0+9x25 }
      - { series: 'sfilter_write_conflicts_total{instance="bad"}', values: 0+50x25 }
      - { series: 'sfilter_write_conflicts_total{instance="good"}', values: 0+1x25 }
      - { series: 'sfilter_commit_duration_seconds_count{instance="bad"}', values: 0+100x25 }
      - { series: 'sfilter_commit_duration_seconds_count{instance="good"}', values: 0+100x25 }
      - { series: 'sfilter_stored_sessions{instance="bad"}', values: 10x4 95x20 }
      - { series: 'sfilter_stored_sessions_limit{instance="bad"}', values: 100x25 }
      - { series: 'sfilter_open_streams{instance="bad"}', values: 250x25 }
      - { series: 'sfilter_open_streams{instance="good"}', values: 200x25 }
      - { series: 'sfilter_open_streams_limit{instance="bad"}', values: 256x25 }
      - { series: 'sfilter_open_streams_limit{instance="good"}', values: 256x25 }
    alert_rule_test:
      - { alertname: SfilterDown, eval_time: 5m }
      - alertname: SfilterDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: sfilter, instance: bad }
            exp_annotations: { summary: An sfilter server cannot be scraped. }
      - alertname: SfilterStoreLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations: { summary: "bad cannot read its store, so instruments are waiting." }
      - alertname: SfilterStoreErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: bad }
            exp_annotations: { summary: The store of bad failed a call. Check its disk and the log. }
      - { alertname: SfilterStoreErrors, eval_time: 12m }
      - alertname: SfilterCallsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: bad fails 5% of its calls. }
      - alertname: SfilterStepsSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: One step in a hundred takes over 250 ms on bad. }
      - alertname: SfilterGroupStepsSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: One group step in ten takes over 5 s on bad. }
      - alertname: SfilterSessionsContested
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations:
              summary: Sessions keep moving between servers. Route by the sfilter-session header.
      - { alertname: SfilterSessionLimitNear, eval_time: 12m }
      - alertname: SfilterSessionLimitNear
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: The store is nearly at --max-sessions. }
      - alertname: SfilterStreamLimitNear
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: bad }
            exp_annotations: { summary: bad is nearly at --max-streams. }
      - alertname: SfilterSnapshotRebuilt
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: info, instance: bad }
            exp_annotations:
              summary: A snapshot was unusable. Expected after an upgrade; otherwise check the disk.

  - interval: 1m
    input_series:
      - { series: 'sfilter_session_last_observation_timestamp_seconds{session="busy"}', values: 0+60x40 }
      - { series: 'sfilter_session_last_observation_timestamp_seconds{session="silent"}', values: 0x40 }
      - { series: 'sfilter_session_last_observation_timestamp_seconds{session="finished"}', values: 0x40 }
      - { series: 'sfilter_session_done{session="silent"}', values: 0x40 }
      - { series: 'sfilter_session_done{session="finished"}', values: 1x40 }
      - { series: 'sfilter_session_warning{session="busy", code="MODEL_MISFIT"}', values: 1x40 }
      - { series: 'sfilter_session_warning{session="busy", code="GUARD_RECOVERY"}', values: 1x40 }
      - { series: 'sfilter_session_warning{session="busy", code="NOT_CONVERGED"}', values: 1x40 }
      - { series: 'sfilter_session_warning{session="busy", code="NOT_IDENTIFIED"}', values: 1x40 }
      - { series: 'sfilter_session_warning{session="busy", code="NO_SIGNAL"}', values: 1x40 }
      - { series: 'sfilter_session_warning{session="silent", code="MODEL_MISFIT"}', values: 1x40 }
    alert_rule_test:
      - alertname: SfilterEstimateInDoubt
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, session: busy, code: MODEL_MISFIT }
            exp_annotations: { summary: Session busy is measuring with the warning MODEL_MISFIT. }
          - exp_labels: { severity: warning, session: busy, code: NOT_CONVERGED }
            exp_annotations: { summary: Session busy is measuring with the warning NOT_CONVERGED. }
          - exp_labels: { severity: warning, session: busy, code: NO_SIGNAL }
            exp_annotations: { summary: Session busy is measuring with the warning NO_SIGNAL. }
      - { alertname: SfilterSessionWentQuiet, eval_time: 10m }
      - alertname: SfilterSessionWentQuiet
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: info, session: silent }
            exp_annotations: { summary: Session silent stopped measuring without meeting a stop rule. }
      - { alertname: SfilterSessionWentQuiet, eval_time: 35m }
      # This group has no `up` series, as when the job is misnamed.
      - alertname: SfilterDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: sfilter }
            exp_annotations: { summary: An sfilter server cannot be scraped. }

  - interval: 1m
    input_series:
      - { series: 'sfilter_session_jumps_total{session="calm", instance="one"}', values: 3x30 }
      - { series: 'sfilter_session_jumps_total{session="jumpy", instance="one"}', values: 0x4 1x25 }
      - { series: 'sfilter_session_jumps_total{session="moved", instance="one"}', values: 2x4 stale }
      - { series: 'sfilter_session_jumps_total{session="moved", instance="two"}', values: _x5 2x14 3x10 }
      - { series: 'sfilter_session_last_observation_timestamp_seconds{session="calm"}', values: 0+60x30 }
      - { series: 'sfilter_session_warning{session="calm", code="DRIFT"}', values: 1x30 }
    alert_rule_test:
      - { alertname: SfilterParameterJumped, eval_time: 4m }
      - alertname: SfilterParameterJumped
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, session: jumpy }
            exp_annotations:
              summary: A parameter of session jumpy jumped. Check what was calibrated from it.
      - alertname: SfilterParameterJumped
        eval_time: 22m
        exp_alerts:
          - exp_labels: { severity: warning, session: moved }
            exp_annotations:
              summary: A parameter of session moved jumped. Check what was calibrated from it.
      - alertname: SfilterEstimateInDoubt
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, session: calm, code: DRIFT }
            exp_annotations: { summary: Session calm is measuring with the warning DRIFT. }

  - interval: 1m
    input_series:
      - { series: 'sfilter_session_due_timestamp_seconds{session="late", instance="one"}', values: 600x19 3600x10 }
      - { series: 'sfilter_session_due_timestamp_seconds{session="late", instance="two"}', values: 600x30 }
      - { series: 'sfilter_session_due_timestamp_seconds{session="visited"}', values: 60x3 300x3 540x3 780x3 1020x3 1260x3 3600x6 }
      - { series: 'sfilter_session_due_timestamp_seconds{session="steady"}', values: +Inf+0x30 }
    alert_rule_test:
      - { alertname: SfilterSessionOverdue, eval_time: 14m }
      - alertname: SfilterSessionOverdue
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, session: late }
            exp_annotations:
              summary: Session late may have drifted beyond its tolerance. Measure it again.
      - { alertname: SfilterSessionOverdue, eval_time: 21m }
