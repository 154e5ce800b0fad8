# Prometheus alert rules. Scrape every process of one server or cluster in one job, whose name starts with `ticklane`.
# The thresholds suit a job that should be seconds behind. Change them to suit yours.
groups:
  - name: ticklane-processes
    rules:
      - alert: TicklaneProcessDown
        expr: up{job=~"ticklane.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          description: Check that the process runs, and that the scrape has the token.

      - alert: TicklaneComponentDown
        expr: ticklane_component_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.component }} on {{ $labels.instance }} is not healthy."
          description: Its row in `ticklane status` has the cause.

      - alert: TicklaneComponentRestarting
        expr: increase(ticklane_component_restarts_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.component }} on {{ $labels.instance }} keeps restarting."
          description: The process's log has each error.

      - alert: TicklaneTicksBehind
        expr: time() - min by (job) (ticklane_worker_tick_seconds) > 120
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A worker's last finished tick is {{ $value | humanizeDuration }} old.
          description: The first row of `ticklane status` says what holds ticks back.

      # A server that gets no writes takes no checkpoints.
      - alert: TicklaneCheckpointOverdue
        expr: >-
          time() - max by (job) (ticklane_checkpoint_tick_seconds) > 900
          and sum by (job) (increase(ticklane_node_rows_in_total{node="dd"}[10m] offset 5m)) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Rows have been written, and there has been no checkpoint for 15 minutes.
          description: The log grows, and a restart takes longer. Look for a stalled sink, or an error of the store.

  - name: ticklane-jobs
    rules:
      - alert: TicklaneViewFailed
        expr: max by (job, view) (ticklane_view_failed) == 1
        labels: {severity: critical}
        annotations:
          summary: The view or sink {{ $labels.view }} has failed.
          description: "`ticklane status` has the cause. Resume or replace it."

      - alert: TicklaneRowsFailing
        expr: sum by (job, node) (rate(ticklane_node_failures_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Rows keep failing in {{ $labels.node }}.
          description: They are in `dead_letters`. The node `dd` counts late rows, and records that a source cannot decode.

      - alert: TicklaneSourceBehind
        expr: >-
          max by (job, source) (ticklane_source_lag_seconds) > 300
          unless max by (job, source) (ticklane_source_paused) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The source {{ $labels.source }} is {{ $value | humanizeDuration }} behind its topic.
          description: "`ticklane status` shows whether it has stopped, or what holds ticks back."

      - alert: TicklaneSourcePaused
        expr: >-
          max by (job, source) (ticklane_source_lag_records) > 0
          and max by (job, source) (ticklane_source_paused) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The source {{ $labels.source }} is paused, with {{ $value | humanize }} unread records.
          description: "`SHOW SOURCES` says what it waits for. Resume it before the topic deletes them."

      - alert: TicklaneSinkStalled
        expr: max by (job, sink) (ticklane_sink_stalled) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The sink {{ $labels.sink }} cannot write.
          description: Checkpoints wait for it. Its row in `ticklane status` has the cause.

      - alert: TicklaneSinkBehind
        expr: >-
          max by (job, sink) (ticklane_sink_lag_seconds) > 120
          unless max by (job, sink) (ticklane_sink_stalled) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The sink {{ $labels.sink }} is {{ $value | humanizeDuration }} behind.
          description: It writes more slowly than its rows come.

  - name: ticklane-event-time
    rules:
      # The watermark of a stream that gets no rows falls behind too, and that is no fault.
      - alert: TicklaneWatermarkStuck
        expr: >-
          max by (job, stream) (ticklane_stream_watermark_lag_seconds) > 0
          and max by (job, stream) (changes(ticklane_stream_watermark_seconds[15m])) == 0
          and sum by (job, stream) (rate(ticklane_stream_rows_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The stream {{ $labels.stream }} gets rows, and its watermark does not move.
          description: Its windows stay open. `ticklane status` names the partition that holds the watermark.

      - alert: TicklaneWatermarkAhead
        expr: -min by (job, stream) (ticklane_stream_watermark_lag_seconds) > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The watermark of {{ $labels.stream }} is {{ $value | humanizeDuration }} ahead of the clock.
          description: A row was dated in the future, so rows with the right time are late.

      - alert: TicklaneRowsLate
        expr: >-
          sum by (job, stream) (rate(ticklane_stream_late_rows_total[5m]))
          / sum by (job, stream) (rate(ticklane_stream_rows_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the rows of {{ $labels.stream }} are late."
          description: They are in `dead_letters`, and reach no view. Compare their times with the stream's `lateness`.
