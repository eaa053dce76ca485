# promtool test rules deploy/alerts_test.yaml
# Each alert is tried at a time when it must be quiet, and at one when it must fire.
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a purge that has waited over a minute
    interval: 1m
    input_series:
      - { series: 'advisor_purge_wait_seconds{instance="a"}', values: 0 30 90 }
    alert_rule_test:
      - { alertname: PurgeNotAcknowledged, eval_time: 1m }
      - alertname: PurgeNotAcknowledged
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: An appliance may still serve purged content }

  - name: readers stop making progress
    interval: 1m
    input_series:
      - { series: 'advisor_reader_stalled_seconds{instance="a",topic="purge"}', values: 2 1+60x10 }
      - { series: 'filler_purge_reader_stalled_seconds{instance="f"}', values: 2 1+60x10 }
    alert_rule_test:
      - { alertname: ReaderStalled, eval_time: 1m }
      - alertname: ReaderStalled
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: page, instance: a, topic: purge }
            exp_annotations: { summary: a makes no progress in purge }
      - { alertname: ApplianceReaderStalled, eval_time: 5m }
      - alertname: ApplianceReaderStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: ticket, instance: f }
            exp_annotations: { summary: f would miss a purge sent while the advisor is down }

  - name: Postgres is down
    interval: 1m
    input_series:
      - { series: 'advisor_database_up{instance="a"}', values: 1 0x10 }
    alert_rule_test:
      - { alertname: AdvisorCannotReachPostgres, eval_time: 5m }
      - alertname: AdvisorCannotReachPostgres
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: page, instance: a }
            exp_annotations: { summary: No purge or plan can be recorded }

  - name: no advisor answers at all
    interval: 1m
    alert_rule_test:
      - alertname: AdvisorCannotReachPostgres
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: No purge or plan can be recorded }

  - name: an advisor starts during a burst of events, and later they stick
    interval: 1m
    input_series:
      - { series: 'advisor_outbox_events{instance="a"}', values: 40 0 0 3x10 }
    alert_rule_test:
      - { alertname: EventsStuck, eval_time: 0m }
      - { alertname: EventsStuck, eval_time: 6m }
      - alertname: EventsStuck
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: Events have waited five minutes for Kafka }

  - name: two advisors see one unfit appliance
    interval: 1m
    input_series:
      - { series: 'advisor_appliance_fit{instance="a",pop="ams",appliance="ams-1"}', values: 0x10 }
      - { series: 'advisor_appliance_fit{instance="b",pop="ams",appliance="ams-1"}', values: 0x10 }
      - { series: 'advisor_appliance_fit{instance="a",pop="ams",appliance="ams-2"}', values: 1x10 }
    alert_rule_test:
      - { alertname: ApplianceUnfit, eval_time: 4m }
      - alertname: ApplianceUnfit
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: ticket, pop: ams, appliance: ams-1 }
            exp_annotations: { summary: ams-1 gets no viewers }

  - name: an appliance last reached the advisor at minute 10
    interval: 1m
    input_series:
      - { series: 'filler_last_sync_timestamp_seconds{instance="ams-1"}', values: 600x90 }
    alert_rule_test:
      - { alertname: ApplianceOutOfTouch, eval_time: 70m }
      - alertname: ApplianceOutOfTouch
        eval_time: 80m
        exp_alerts:
          - exp_labels: { severity: page, instance: ams-1 }
            exp_annotations: { summary: ams-1 will stop serving at its offline limit }

  - name: a PoP has a bad night
    interval: 1m
    input_series:
      - { series: 'advisor_pop_needs_attention{pop="ams"}', values: 1x130 }
      - { series: 'advisor_pop_failed_fills{pop="ams"}', values: 2x130 }
      - { series: 'advisor_pop_expected_hit_ratio{pop="ams"}', values: 0.8x130 }
      - { series: 'advisor_pop_hit_ratio{pop="ams"}', values: 0.6x130 }
      - { series: 'advisor_pop_expected_hit_ratio{pop="oslo"}', values: 0.8x130 }
      - { series: 'advisor_pop_hit_ratio{pop="oslo"}', values: 0.7x130 }
    alert_rule_test:
      - { alertname: PlanHeldOrFailed, eval_time: 29m }
      - { alertname: FillsFailing, eval_time: 29m }
      - { alertname: HitRateBelowForecast, eval_time: 119m }
      - alertname: PlanHeldOrFailed
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: ticket, pop: ams }
            exp_annotations: { summary: ams is still on an earlier plan }
      - alertname: FillsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: ticket, pop: ams }
            exp_annotations: { summary: ams cannot fetch some of its plan }
      - alertname: HitRateBelowForecast
        eval_time: 2h
        exp_alerts:
          - exp_labels: { severity: ticket, pop: ams }
            exp_annotations: { summary: ams is 15 points under its forecast }

  - name: a plan for the first day is never replaced
    interval: 1m
    input_series:
      - { series: 'advisor_pop_plan_day_timestamp_seconds{pop="ams"}', values: 0x2600 }
    alert_rule_test:
      - { alertname: PlanStale, eval_time: 42h }
      - alertname: PlanStale
        eval_time: 43h
        exp_alerts:
          - exp_labels: { severity: ticket, pop: ams }
            exp_annotations: { summary: ams has missed a night }

  - name: the very first event of a topic to be rejected, when its counter appears
    interval: 1m
    input_series:
      - { series: 'advisor_events_total{topic="purge",result="rejected"}', values: _x5 1x30 }
    alert_rule_test:
      - { alertname: EventsRejected, eval_time: 4m }
      - alertname: EventsRejected
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: ticket, topic: purge }
            exp_annotations: { summary: Events of purge were set aside; a purge may be among them }
      - { alertname: EventsRejected, eval_time: 30m }
