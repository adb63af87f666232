# promtool test rules config/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: every alert fires
    interval: 1m
    input_series:
      - { series: 'up{job="hopguard",instance="a"}', values: 0x20 }
      - { series: 'hopguard_dropped_packets_total{instance="a",link="ix",lane="trusted",cause="lane_full"}', values: 0+1x20 }
      - { series: 'hopguard_dropped_packets_total{link="ix",lane="dangerous",cause="overload"}', values: 0+1x20 }
      - { series: 'hopguard_port_missed_packets_total{link="ix",port="wire"}', values: 0+1x20 }
      - { series: 'hopguard_port_up{link="ix",port="wire"}', values: 0x20 }
      - { series: 'hopguard_session_dangerous_packets_total{session="s"}', values: 0+5x20 }
      - { series: 'hopguard_session_trusted_packets_total{session="s"}', values: 9x20 }
      - { series: 'hopguard_classified_packets_total{link="ix",class="dangerous"}', values: 0+600000x20 }
      - { series: 'hopguard_last_reload_successful{instance="a"}', values: 0x20 }
      - { series: 'hopguard_service_dropped_packets_total{link="ix",service="arp"}', values: 0+600000x20 }
      - { series: 'hopguard_flood_sender_share{link="ix",lane="on_link",service="arp",sender="02:00:00:00:00:09"}', values: 0.9x20 }
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 15m
        exp_samples: [{ value: 10 }]
    alert_rule_test:
      - alertname: HopguardSessionRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, session: s }
            exp_annotations:
              summary: Only Dangerous packets come from s; hopguard show says why
      - alertname: HopguardFloodingSender
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, link: ix, lane: on_link, service: arp, sender: "02:00:00:00:00:09" }
            exp_annotations:
              summary: 02:00:00:00:00:09 sends 90% of the flood of arp on link ix

  - name: a guard that is doing its job is quiet
    interval: 1m
    input_series:
      - { series: 'up{job="hopguard",instance="a"}', values: 1x20 }
      - { series: 'hopguard_dropped_packets_total{link="ix",lane="unknown",cause="lane_rate"}', values: 0+9000x20 }
      - { series: 'hopguard_dropped_packets_total{link="ix",lane="trusted",cause="session_rate"}', values: 0+9x20 }
      - { series: 'hopguard_port_missed_packets_total{link="ix",port="wire"}', values: 7x20 }
      - { series: 'hopguard_port_up{link="ix",port="wire"}', values: 1x20 }
      - { series: 'hopguard_session_dangerous_packets_total{session="s"}', values: 0+5x20 }
      - { series: 'hopguard_session_trusted_packets_total{session="s"}', values: 0+2x20 }
      - { series: 'hopguard_classified_packets_total{link="ix",class="dangerous"}', values: 0+5x20 }
      - { series: 'hopguard_last_reload_successful{instance="a"}', values: 1x20 }
      - { series: 'hopguard_service_dropped_packets_total{link="ix",service="icmp"}', values: 0+60x20 }
    promql_expr_test:
      - expr: ALERTS
        eval_time: 15m
        exp_samples: []
