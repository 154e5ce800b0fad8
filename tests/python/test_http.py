"""The HTTP routes, with Prometheus's own parser for the metrics."""

import json
import subprocess
import time

from prometheus_client.openmetrics.parser import text_string_to_metric_families
from web import BINARY, request


def test_sql_gives_rows_notices_and_causes(start):
    address = start().address
    script = "CREATE TABLE t (id BIGINT PRIMARY KEY, note TEXT); INSERT INTO t VALUES (1, '=é'), (2, NULL)"
    assert request(address, "/sql", script) == (200, '{"notice":"created table t"}\n{"notice":"inserted 2 rows"}\n')
    query = "SELECT * FROM t ORDER BY id"
    assert request(address, "/sql", query) == (200, '{"id":1,"note":"=é"}\n{"id":2,"note":null}\n')
    assert request(address, "/sql?format=csv", query) == (200, "id,note\n1,=é\n2,\n")
    assert request(address, "/sql?format=csv&escape_formulas=true", query) == (200, 'id,note\n1,"\'=é"\n2,\n')
    for path, body, status, cause in [
        ("/sql", "SELECT * FROM missing", 404, "missing does not exist"),
        ("/sql", "CREATE TABLE t (id INT)", 409, "already exists"),
        ("/sql", "SELECT 1; SELECT 1 / (id - 2) FROM t", 400, "zero"),
        ("/sql?format=xml", query, 400, "xml"),
        ("/nothing", None, 404, "the console is at /"),
    ]:
        response = request(address, path, body)
        assert response[0] == status and cause in response[1], response


def test_a_write_with_a_request_id_commits_once(start):
    server = start()
    server.run("sql", "CREATE TABLE t (n INT)")
    headers = {"ticklane-request-id": f"{int(time.time() * 1000)}-once"}
    for _ in range(2):
        assert request(server.address, "/sql", "INSERT INTO t VALUES (1)", headers)[0] == 200
    assert server.rows("SELECT count(*) FROM t") == [(1,)]


def test_metrics_count_what_happened_whatever_the_names(start):
    server = start()
    view = 'CREATE MATERIALIZED VIEW "a""\\}" AS SELECT n FROM t WHERE n > 1'
    server.run("sql", f'CREATE TABLE t (n INT); {view}; INSERT INTO t VALUES (1), (2), (3); SELECT * FROM "a""\\}}"')
    status, text = request(server.address, "/metrics")
    families = text_string_to_metric_families(text)
    samples = {(it.name, *it.labels.values()): it.value for family in families for it in family.samples}
    assert status == 200 and all(name.startswith("ticklane_") for name, *_ in samples)
    assert samples["ticklane_node_rows_in_total", "insert"] == 3
    assert samples["ticklane_node_rows_out_total", 'view a"\\}'] == 2
    assert samples["ticklane_component_up", "worker"] == 1
    # `sql` asks for the clock and sends its script, and the scrape counts too.
    assert samples["ticklane_requests_total",] == 3
    assert 0 < samples["ticklane_worker_tick_seconds",] <= time.time() + 5


def test_a_proxy_is_ready_only_once_its_cluster_serves(roles):
    proxy = roles("proxy").ready()
    assert request(proxy.address, "/healthz") == (200, "alive\n")
    assert request(proxy.address, "/readyz") == (503, "not ready\n")
    others = [roles("coordinator").ready(), roles("worker").ready()]
    assert proxy.rows("SELECT count(*) FROM dead_letters") == [(0,)]
    assert all(request(server.address, "/readyz") == (200, "ready\n") for server in [proxy, *others])
    others[1].kill()
    assert request(proxy.address, "/readyz") == (503, "not ready\n")


def test_logs_can_be_json(tmp_path, monkeypatch):
    monkeypatch.setenv("TICKLANE_LOGGING_FORMAT", "json")
    command = [BINARY, "run", "--data", tmp_path, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        first = server.stderr.readline()
        server.terminate()
        lines = [json.loads(line) for line in [first, *server.stderr]]
    assert all({"timestamp", "level", "message"} <= line.keys() for line in lines)


def test_bash_completes_commands():
    script = f'source <("{BINARY}" completions bash); COMP_WORDS=(ticklane coo); COMP_CWORD=1'
    script += '; _ticklane ticklane coo ticklane; echo "${COMPREPLY[@]}"'
    assert subprocess.check_output(["bash", "-c", script], text=True) == "coordinator\n"
