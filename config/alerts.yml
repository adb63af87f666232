# Prometheus alert rules. They expect the scrape job to be named "hopguard".
groups:
  - name: hopguard
    rules:
      - alert: HopguardDown
        expr: up{job="hopguard"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "hopguard on {{ $labels.instance }} does not answer, so its links may pass nothing"

      - alert: HopguardTrustedLoss
        expr: sum by (instance, link) (increase(hopguard_dropped_packets_total{lane="trusted", cause!="session_rate"}[5m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Link {{ $labels.link }} is losing Trusted packets"

      - alert: HopguardWireOverrun
        expr: increase(hopguard_port_missed_packets_total{port="wire"}[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The workers of link {{ $labels.link }} are not keeping up with the wire"

      - alert: HopguardShedding
        expr: increase(hopguard_dropped_packets_total{cause="overload"}[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The workers of link {{ $labels.link }} are dropping remote frames unread to keep up"

      - alert: HopguardPortDown
        expr: hopguard_port_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.port }} port of link {{ $labels.link }} is down"

      - alert: HopguardSessionRefused
        expr: >
          increase(hopguard_session_dangerous_packets_total{session!="nd"}[5m]) > 0
          and increase(hopguard_session_trusted_packets_total[5m]) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Only Dangerous packets come from {{ $labels.session }}; hopguard show says why"

      - alert: HopguardSpoofedFlood
        expr: rate(hopguard_classified_packets_total{class="dangerous"}[5m]) > 1000
        for: 5m
        labels: { severity: info }
        annotations:
          summary: "Link {{ $labels.link }} is under a spoofed flood"

      - alert: HopguardServiceFlooded
        expr: rate(hopguard_service_dropped_packets_total[5m]) > 100
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Service {{ $labels.service }} on link {{ $labels.link }} is over its share"

      - alert: HopguardFloodingSender
        expr: hopguard_flood_sender_share > 0.2
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.sender }} sends {{ $value | humanizePercentage }} of the flood of
            {{ or $labels.service $labels.session $labels.lane }} on link {{ $labels.link }}

      - alert: HopguardReloadRefused
        expr: hopguard_last_reload_successful == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The configuration file on {{ $labels.instance }} is not the one that is running"
