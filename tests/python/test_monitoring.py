"""The alert rules and the dashboard in `deploy/` name only metrics and labels that a server reports."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime

from prometheus_client.parser import text_string_to_metric_families
from topics import ROOT, eventually, on
from web import request

# Prometheus adds these to every sample.
SCRAPE_LABELS = {"job", "instance"}


def uses():
    """The text of each alert and of each query of the dashboard, by its name."""
    alerts = (ROOT / "deploy/alerts.yaml").read_text().split("- alert: ")[1:]
    yield from ((alert.split()[0], alert) for alert in alerts)
    dashboard = json.loads((ROOT / "deploy/dashboard.json").read_text())
    yield from ((variable["name"], variable["query"]) for variable in dashboard["templating"]["list"])
    for panel in dashboard["panels"]:
        yield from ((panel["title"], f"{it['expr']} {it['legendFormat']}") for it in panel.get("targets", []))


def metrics_in(text):
    return set(re.findall(r"\bticklane_\w+", text))


def labels_needed(text, metric):
    """Those that select the metric's samples, and all that the text groups by or shows."""
    selectors = " ".join(re.findall(metric + r"\{[^}]*\}", text))
    lists = re.findall(r'(\w+)=~?"', selectors) + re.findall(r"\bby \(([^)]*)\)", text)
    lists += re.findall(r"\$labels\.(\w+)", text) + re.findall(r"\{\{(\w+)\}\}", text)
    return {label.strip() for labels in lists for label in labels.split(",")} - SCRAPE_LABELS


def test_the_rules_and_the_dashboard_name_what_a_server_reports(env, kafka):
    # Some metrics have a sample only while a view has failed, or a partition holds a watermark.
    topic, server = kafka.create(2), env.start()
    server.sql(
        f"""CREATE STREAM clicks (seen TIMESTAMPTZ) {on(topic, event_time="seen", idle_timeout="1 hour")};
            CREATE SINK copies FROM clicks {on(kafka.create())};
            CREATE TABLE starts (n BIGINT);
            CREATE MATERIALIZED VIEW endless WITH (rounds_max = 2) AS
              WITH RECURSIVE r (n) AS (SELECT n FROM starts UNION ALL SELECT n + 1 FROM r) SELECT n FROM r;
            INSERT INTO starts VALUES (1)"""
    )
    for partition in range(2):
        kafka.send(topic, [{"seen": datetime.now(UTC).isoformat()}], partition)

    named = {metric for _, text in uses() for metric in metrics_in(text)}
    assert {"ticklane_view_failed", "ticklane_source_lag_records", "ticklane_clients"} <= named
    labels = defaultdict(set)

    def unreported():
        for family in text_string_to_metric_families(request(server.address, "/metrics")[1]):
            for sample in family.samples:
                labels[sample.name] |= set(sample.labels)
        return named - set(labels)

    with suppress(AssertionError):
        eventually("a sample of each metric", lambda: not unreported())
    assert unreported() == set()
    for name, text in uses():
        for metric in metrics_in(text):
            assert labels_needed(text, metric) <= labels[metric], f"{name} uses a label that {metric} lacks"
