# Example Prometheus rules. docs/runbook.md says what to do about each.
# Every advisor exports the same gauges for the fleet, so the rules take their max or min.
groups:
  - name: cacheadvisor
    rules:
      - alert: PurgeNotAcknowledged
        expr: max(advisor_purge_wait_seconds) > 60
        labels: { severity: page }
        annotations: { summary: An appliance may still serve purged content }
      - alert: AdvisorCannotReachPostgres
        expr: advisor_database_up == 0 or absent(advisor_database_up)
        for: 5m
        labels: { severity: page }
        annotations: { summary: No purge or plan can be recorded }
      - alert: EventsStuck
        expr: min(advisor_outbox_events) > 0
        for: 5m
        labels: { severity: page }
        annotations: { summary: Events have waited five minutes for Kafka }
      - alert: ReaderStalled
        expr: advisor_reader_stalled_seconds > 60
        labels: { severity: page }
        annotations: { summary: "{{ $labels.instance }} makes no progress in {{ $labels.topic }}" }
      - alert: ApplianceReaderStalled
        expr: filler_purge_reader_stalled_seconds > 300
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.instance }} would miss a purge sent while the advisor is down" }
      - alert: ApplianceUnfit
        expr: max by (pop, appliance) (advisor_appliance_fit) == 0
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.appliance }} gets no viewers" }
      - alert: ApplianceOutOfTouch
        expr: time() - filler_last_sync_timestamp_seconds > 3600
        for: 5m
        labels: { severity: page }
        annotations: { summary: "{{ $labels.instance }} will stop serving at its offline limit" }
      - alert: PlanHeldOrFailed
        expr: max by (pop) (advisor_pop_needs_attention) == 1
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.pop }} is still on an earlier plan" }
      - alert: PlanStale
        # The plan's date begins at midnight UTC, and a PoP's day may end 36 hours after that.
        expr: time() - max by (pop) (advisor_pop_plan_day_timestamp_seconds) > 42 * 3600
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.pop }} has missed a night" }
      - alert: FillsFailing
        expr: max by (pop) (advisor_pop_failed_fills) > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.pop }} cannot fetch some of its plan" }
      - alert: HitRateBelowForecast
        expr: max by (pop) (advisor_pop_expected_hit_ratio - advisor_pop_hit_ratio) > 0.15
        for: 2h
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.pop }} is 15 points under its forecast" }
      - alert: EventsRejected
        # increase() does not see what a new advisor rejected before its first scrape.
        expr: >
          sum by (topic) (
            (advisor_events_total{result="rejected"} unless advisor_events_total offset 15m)
            or increase(advisor_events_total{result="rejected"}[15m])) > 0
        labels: { severity: ticket }
        annotations: { summary: "Events of {{ $labels.topic }} were set aside; a purge may be among them" }
