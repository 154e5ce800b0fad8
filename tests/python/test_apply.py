"""`ticklane apply`, with a script that changes from one deploy to the next."""

import json

from topics import compacted, eventually, on


class Deploy:
    def __init__(self, env):
        self.server, self.path = env.start(), env.folder / "job.sql"

    def run(self, script, *flags):
        """The steps as (action, name, needs), and the finished command."""
        self.path.write_bytes(script if isinstance(script, bytes) else script.encode())
        done = self.server.command("apply", self.path, "--format", "json", *flags)
        steps = map(json.loads, done.stdout.splitlines())
        return [(step["action"], step["name"], step["needs"]) for step in steps], done

    def apply(self, script, *flags):
        steps, done = self.run(script, *flags)
        assert done.returncode == 0, done.stderr
        return [(action, name) for action, name, _ in steps]


def test_a_column_that_is_added_to_a_source_reaches_its_sink(env, kafka):
    source, output = kafka.create(2), kafka.create(2)
    job = f"""CREATE STREAM orders (k BIGINT NOT NULL, v BIGINT) {on(source)};
              CREATE MATERIALIZED VIEW totals AS SELECT k, sum(v) AS total FROM orders GROUP BY k;
              CREATE SINK out FROM totals {on(output)};"""
    kafka.send(source, [{"k": 1, "v": 100, "tax": 5}, {"k": 1, "v": 1, "tax": 2}, {"k": 2, "v": 3}])
    deploy = Deploy(env)
    created = [("create", "orders"), ("create", "totals"), ("create", "out")]
    assert deploy.apply(job, "--dry-run") == created
    assert deploy.server.rows("SHOW STREAMS") == []
    assert deploy.apply(job) == created
    before = {1: {"k": 1, "total": 101}, 2: {"k": 2, "total": 3}}
    eventually("the totals", lambda: compacted(kafka.read(output)) == before)
    assert {action for action, _ in deploy.apply("\ufeff" + job.replace("\n", "\r\n"))} == {"keep"}

    job = job.replace("v BIGINT", "tax BIGINT, v BIGINT").replace("AS total", "AS total, sum(tax) AS tax")
    steps, done = deploy.run(job)
    assert steps == [("alter", "orders", ""), ("replace", "totals", "--discard-state"), ("replace", "out", "")]
    assert done.returncode == 1 and "nothing was changed" in done.stderr
    assert len(deploy.server.rows("DESCRIBE orders")) == 2

    job = job.replace("VIEW totals", "VIEW totals WITH (backfill = 'earliest')")
    assert deploy.apply(job) == [("alter", "orders"), ("rebuild", "totals"), ("replace", "out")]
    eventually("the tax", lambda: compacted(kafka.read(output)) == before | {1: {"k": 1, "total": 101, "tax": 7}})
    assert {action for action, _ in deploy.apply(job)} == {"keep"}

    deploy.server.kill()
    assert len(env.start("run", deploy.path).rows("SELECT * FROM totals")) == 2


def test_watermark_options_are_changed_and_rolled_back(env):
    deploy, stream = Deploy(env), "CREATE STREAM s (t TIMESTAMP) WITH (event_time = 't'{})"
    deploy.apply(stream.format(""))
    first = deploy.server.rows("SHOW CREATE STREAM s")
    assert deploy.apply(stream.format(", lateness = '1 minute', advance_after = '1 hour'")) == [("alter", "s")]
    assert "advance_after = '1 hour'" in deploy.server.rows("SHOW CREATE STREAM s")[0][0]
    assert deploy.apply(stream.format("")) == [("alter", "s")]
    assert deploy.server.rows("SHOW CREATE STREAM s") == first


def test_nothing_is_dropped_without_a_flag_that_says_so(env):
    job = """CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1);
             CREATE VIEW plain AS SELECT n FROM t; CREATE MATERIALIZED VIEW v AS SELECT sum(n) AS total FROM plain;"""
    deploy = Deploy(env)
    deploy.apply(job)
    deploy.server.sql("UPDATE t SET n = 5; CREATE TABLE other (n INT); CREATE VIEW of_other AS SELECT * FROM other")
    assert deploy.apply(job)[-2:] == [("keep", "of_other"), ("keep", "other")]
    assert deploy.server.rows("SELECT * FROM v") == [(5,)]

    job = job.replace("n INT", "n BIGINT")
    steps, done = deploy.run(job)
    assert steps[:2] == [("drop", "t", "--recreate"), ("create", "t", "")] and done.returncode == 1
    for bad, cause in [("DROP TABLE t", "line 2: apply takes"), ("CREATE VIEW x AS SELECT nope FROM t", "line 2")]:
        _, done = deploy.run(job + bad, "--recreate", "--prune")
        assert done.returncode == 1 and cause in done.stderr
    _, done = deploy.run("CREATE TABLE t (n INT)".encode("utf-16"), "--prune")
    assert done.returncode == 1 and "UTF-8" in done.stderr
    assert deploy.server.rows("SELECT * FROM v") == [(5,)]

    assert deploy.apply(job, "--recreate", "--prune")[-2:] == [("drop", "of_other"), ("drop", "other")]
    assert deploy.server.rows("SELECT * FROM v") == [(1,)]
    assert [row[0] for row in deploy.server.rows("SHOW COLLECTIONS")] == ["dead_letters", "plain", "t", "v"]


def test_a_script_that_cannot_be_applied_drops_nothing(env, kafka):
    deploy = Deploy(env)
    stream = f"CREATE STREAM s (n INT) {on(kafka.create())};"
    view = "CREATE MATERIALIZED VIEW v {} AS SELECT {} AS total FROM s;"
    reader = "CREATE MATERIALIZED VIEW reader AS SELECT * FROM v;"
    job = stream + view.format("", "sum(n)") + reader
    deploy.apply(job)
    for script, cause in [
        (stream + view.format("WITH (backfill = '0:999')", "CAST(sum(n) AS TEXT)") + reader, "not at 999"),
        (job + "\n" + view.format("", "max(n)"), "line 2: v is already defined in line 1"),
        ("-- nothing", "would drop everything"),
    ]:
        _, done = deploy.run(script, "--recreate", "--prune", "--discard-state")
        assert done.returncode == 1 and cause in done.stderr
    assert deploy.apply(reader, "--prune") == [("keep", "reader"), ("keep", "v"), ("keep", "s")]

    _, done = deploy.run(job + f"CREATE TABLE t (n INT); CREATE STREAM u (n INT) {on('no-such-topic')}")
    assert "the steps before this one are done" in done.stderr and "nothing was changed" not in done.stderr
    assert [row[0] for row in deploy.server.rows("SHOW COLLECTIONS")] == ["dead_letters", "reader", "s", "t", "v"]


def test_a_server_starts_with_the_script_that_is_being_built(env, kafka):
    deploy, topic, hidden = Deploy(env), kafka.create(), 'ALTER SOURCE "v (backfill from s)"'
    kafka.send(topic, [{"n": 1}, {"n": 2}])
    stream = f"CREATE STREAM s (n INT) {on(topic)};"
    deploy.apply(stream + "CREATE MATERIALIZED VIEW v AS SELECT sum(n) AS n FROM s")
    deploy.server.await_rows("SELECT * FROM v", [(3,)])
    view = "MATERIALIZED VIEW v WITH (backfill = 'earliest') AS SELECT max(n) AS n FROM s"
    deploy.server.sql(f"CREATE OR REPLACE {view}; {hidden} PAUSE")
    deploy.server.kill()
    deploy.path.write_text(f"{stream} CREATE {view}")
    server = env.start("run", deploy.path)
    server.sql(f"{hidden} RESUME")
    server.await_rows("SELECT * FROM v", [(2,)])
