"""Plain views, CREATE TABLE AS, TRUNCATE, RENAME and information_schema, against DuckDB and through crashes."""

import duckdb
import pytest
from adbc_driver_flightsql import dbapi
from topics import BINARY, on

SHOP = """
CREATE TABLE users (id BIGINT PRIMARY KEY, name TEXT NOT NULL, country TEXT);
CREATE TABLE orders (id BIGINT PRIMARY KEY, buyer BIGINT, cents BIGINT);
INSERT INTO users SELECT n, 'user ' || n, CASE n % 3 WHEN 0 THEN 'de' WHEN 1 THEN 'fr' END FROM range(20) t(n);
INSERT INTO orders SELECT n, n * 7 % 25, n * n % 101 FROM range(200) t(n);
"""


class Both:
    """A server, and a DuckDB that gets the same statements."""

    def __init__(self, env):
        self.env, self.server, self.duck = env, env.start(), duckdb.connect()
        self.sql(SHOP)

    def sql(self, script):
        self.server.sql(script)
        self.duck.execute(script.replace("MATERIALIZED ", ""))

    def check(self, *queries):
        for query in queries:
            expected = sorted(self.duck.execute(query).fetchall(), key=repr)
            assert sorted(self.server.rows(query), key=repr) == expected, query

    def crash(self):
        self.server.kill()
        self.server = self.env.start(workers=3)

    def refuses(self, *pairs):
        for script, words in pairs:
            assert words in self.server.sql_error(script), script


@pytest.fixture
def both(env):
    return Both(env)


def test_plain_views_equal_their_queries(both):
    both.sql("""
        CREATE VIEW bought (who, land, amount) AS SELECT name, country, cents FROM users u JOIN orders ON buyer = u.id;
        CREATE VIEW by_land AS SELECT land, sum(amount) AS total FROM bought GROUP BY land;
        CREATE VIEW shadow AS WITH shadow AS (SELECT id FROM users WHERE id < 4) SELECT * FROM shadow;
        CREATE VIEW paired AS SELECT * FROM users LEFT JOIN orders USING (id);
        CREATE MATERIALIZED VIEW kept AS SELECT * FROM by_land WHERE total > (SELECT max(amount) FROM bought);
        CREATE VIEW on_kept AS SELECT max(total) AS most FROM kept""")
    queries = [f"SELECT * FROM {name}" for name in ["bought", "by_land", "shadow", "paired", "kept", "on_kept"]]
    queries += [
        "SELECT a.who, count(*) AS n FROM bought a JOIN bought b ON a.amount = b.amount GROUP BY 1",
        "WITH users AS (SELECT 1 AS id) SELECT shadow.id FROM shadow, users",
        "SELECT name FROM users WHERE EXISTS (SELECT 1 FROM bought WHERE who = name AND amount > 90)",
        "SELECT cents FROM paired WHERE id = 3",
    ]
    both.check(*queries)
    both.server.sql("FLUSH")
    both.sql("DELETE FROM orders WHERE cents > 80; CREATE OR REPLACE VIEW shadow AS SELECT id + 1 AS id FROM users")
    # DuckDB's table stays as it is, since a view never sees a column that is added later.
    both.server.sql("ALTER TABLE users ADD COLUMN cents TEXT DEFAULT 'none'")
    both.crash()
    both.check(*queries)

    assert ("by_land", "plain view", None, None, None, None) in both.server.rows("SHOW VIEWS")
    assert [row[:2] for row in both.server.rows("DESCRIBE by_land")] == [("land", "TEXT"), ("total", "BIGINT")]
    assert both.server.rows("SHOW CREATE VIEW on_kept") == [
        ("CREATE VIEW on_kept AS SELECT max(total) AS most FROM kept",)
    ]
    both.refuses(
        ("DROP VIEW bought", "while plain view by_land reads it"),
        ("DROP VIEW by_land", "while view kept reads it"),
        ("DROP VIEW kept", "while plain view on_kept reads it"),
        ("DROP TABLE orders", "cannot be dropped while"),
        ("DROP TABLE shadow", "is a plain view, not a table"),
        ("CREATE OR REPLACE VIEW by_land AS SELECT 1 AS one", "cannot be replaced while view kept reads it"),
        ("CREATE OR REPLACE VIEW shadow AS SELECT * FROM shadow", "by a view that reads it"),
        ("CREATE OR REPLACE VIEW kept AS SELECT 1 AS one", "is no plain view"),
        ("CREATE TABLE shadow (n INT)", "plain view shadow already exists"),
        ("INSERT INTO shadow VALUES (1)", "stores no rows"),
        ("CREATE VIEW bad AS SELECT nothing FROM users", "nothing"),
        ("CREATE VIEW bad AS SELECT id FROM users WHERE id = ?", "cannot have parameters"),
        ("CREATE ALIAS people FOR users; CREATE VIEW bad AS SELECT * FROM people", "use its real name"),
    )
    both.server.sql("DROP TABLE orders CASCADE")
    assert [row[0] for row in both.server.rows("SHOW VIEWS")] == ["shadow"]


def test_a_plain_view_of_a_stream_feeds_views_and_sinks(env, kafka):
    topic, server = kafka.create(), env.start()
    server.sql(f"""
        CREATE STREAM clicks (url TEXT, seen TIMESTAMP) WITH (event_time = 'seen');
        CREATE VIEW real_clicks AS SELECT * FROM clicks WHERE url <> '';
        CREATE MATERIALIZED VIEW hourly WITH (emit = 'on_close') AS
          SELECT count(*) AS n FROM tumble(real_clicks, seen, INTERVAL '1 hour') GROUP BY window_start;
        CREATE SINK copy AS SELECT url FROM real_clicks {on(topic)};
        INSERT INTO clicks VALUES ('a', '2026-01-01 10:00:00'), ('', '2026-01-01 10:01:00');
        CREATE TABLE pages AS SELECT 'b' AS page;
        CREATE VIEW known AS SELECT page FROM clicks JOIN pages FOR SYSTEM_TIME AS OF now() ON url = page;
        ALTER TABLE pages RENAME TO sites;
        ALTER VIEW real_clicks RENAME TO visits;
        ALTER STREAM clicks RENAME TO hits;
        CREATE MATERIALIZED VIEW found AS SELECT * FROM known;
        INSERT INTO hits VALUES ('b', '2026-01-01 12:00:00')""")
    assert server.rows("SELECT * FROM found") == [("b",)]
    server.await_rows("SELECT * FROM hourly", [(1,)])
    assert sorted(value["url"] for value in kafka.await_values(topic, 2)) == ["a", "b"]
    assert "SELECT url FROM visits" in server.rows("SHOW CREATE SINK copy")[0][0]
    assert "stream hits keeps no rows" in server.sql_error("SELECT * FROM visits")
    assert "while sink copy reads it" in server.sql_error("DROP VIEW hourly; DROP VIEW visits")


def test_a_plain_view_follows_a_view_that_fails_and_is_resumed(env):
    server = env.start()
    server.sql("CREATE TABLE t AS SELECT 1 AS n; CREATE MATERIALIZED VIEW m AS SELECT n FROM t")
    server.sql("CREATE VIEW v AS SELECT n FROM m")
    server.kill()
    server = env.start("run", "--suspend", "m")
    assert "view m has failed" in server.sql_error("SELECT * FROM v")
    assert server.rows("ALTER TABLE t RENAME TO u; ALTER MATERIALIZED VIEW m RESUME; SELECT * FROM v") == [(1,)]
    assert server.rows("SHOW CREATE VIEW m")[0][0].endswith("SELECT n FROM u")
    assert "while plain view v reads it" in server.sql_error("DROP VIEW m")


def test_plain_views_cannot_grow_without_bound(env):
    server = env.start()
    server.sql("CREATE VIEW wide0 AS SELECT 1 AS n; CREATE VIEW deep0 AS SELECT 1 AS n")
    deep = [f"CREATE VIEW deep{n + 1} AS SELECT n FROM deep{n}" for n in range(30)]
    assert "nest 16 deep at most" in server.sql_error(";".join(deep))
    wide = [f"CREATE VIEW wide{n + 1} AS " + " UNION ALL ".join([f"SELECT n FROM wide{n}"] * 40) for n in range(8)]
    assert "too large once its plain views are written out" in server.sql_error(";".join(wide))
    assert server.rows("SELECT n FROM deep15") == [(1,)]


def test_create_table_as(both):
    both.sql("""
        CREATE TABLE totals AS SELECT buyer, sum(cents) AS cents, count(*) AS n FROM orders GROUP BY buyer;
        CREATE TABLE named (a, b) AS SELECT id, name FROM users;
        CREATE TABLE empty AS SELECT * FROM users WHERE id < 0;
        CREATE TABLE IF NOT EXISTS named AS SELECT 1 AS one""")
    both.server.sql("CREATE TABLE keyed (PRIMARY KEY (id)) WITH (shards = 2) AS SELECT id, name FROM users")
    both.server.sql("CREATE TABLE typed (id BIGSERIAL PRIMARY KEY, day DATE) AS SELECT '2026-01-31'")
    both.crash()
    both.check("SELECT * FROM totals", "SELECT b, a FROM named", "SELECT count(country) FROM empty")
    assert both.server.rows("SHOW CREATE TABLE keyed") == [
        ("CREATE TABLE keyed (id BIGINT NOT NULL, name TEXT, PRIMARY KEY (id)) WITH (shards = 2)",)
    ]
    assert both.server.rows("SELECT year(day) FROM typed") == [(2026,)]
    both.refuses(
        ("CREATE TABLE named AS SELECT 1 AS one", "already exists"),
        ("CREATE TABLE bad AS SELECT 1 / (id - 5) AS n FROM users", "zero"),
        ("CREATE TABLE bad (PRIMARY KEY (country)) AS SELECT country FROM users", "NOT NULL"),
        ("CREATE TABLE bad (a) AS SELECT 1, 2", "1 columns are named, but the query gives 2"),
        ("CREATE STREAM bad AS SELECT 1", "only a table"),
        ("SELECT * FROM bad", "does not exist"),
    )


def test_a_startup_script_fills_its_table_once(env):
    env.set(write_bytes_max="1MiB")
    script = env.folder / "start.sql"
    script.write_text("CREATE TABLE t AS SELECT * FROM range(3) r(n); CREATE VIEW v AS SELECT count(*) AS n FROM t")
    for count in [3, 4]:
        server = env.start("run", script)
        assert server.rows("SELECT n FROM v") == [(count,)]
        server.sql("INSERT INTO t VALUES (9)")
        assert "write.bytes_max" in server.sql_error("CREATE TABLE large AS SELECT * FROM range(1000000) r(n)")
        assert "does not exist" in server.sql_error("DESCRIBE large")
        server.kill()


def test_truncate_is_seen_by_views_and_bounded(env):
    env.set(update_bytes_max="1MiB")
    both = Both(env)
    both.sql(
        "CREATE MATERIALIZED VIEW n AS SELECT name, count(cents) AS n FROM users u LEFT JOIN orders ON buyer = u.id GROUP BY 1"
    )
    both.server.sql("FLUSH")
    both.sql("TRUNCATE orders; INSERT INTO orders VALUES (1, 1, 1)")
    both.check("SELECT * FROM n", "SELECT * FROM orders")
    both.crash()
    both.check("SELECT * FROM n", "SELECT * FROM orders")

    both.sql("INSERT INTO orders SELECT n, 1, 1 FROM range(2, 60000) t(n)")
    both.refuses(
        ("TRUNCATE TABLE orders", "which view n would get as deletes in one tick"),
        ("TRUNCATE n", "follows its query"),
        ("TRUNCATE users, orders", "one table"),
    )
    both.check("SELECT count(*) FROM orders")
    both.sql("DROP VIEW n; TRUNCATE TABLE orders")
    both.check("SELECT count(*) FROM orders")


def test_renames_keep_rows_views_and_their_text(both):
    query = "SELECT users.name, count(*) AS n FROM users JOIN orders o ON buyer = users.id GROUP BY 1"
    both.server.sql(f"CREATE MATERIALIZED VIEW m AS {query}; CREATE VIEW v AS {query}")
    both.server.sql("CREATE ALIAS folk FOR users; FLUSH")
    both.sql("""
        INSERT INTO users VALUES (21, 'hot', 'it');
        ALTER TABLE users RENAME TO people;
        ALTER TABLE people RENAME COLUMN country TO land;
        ALTER TABLE orders RENAME TO "select";
        CREATE TABLE users (other TEXT);
        INSERT INTO people (id, name, land) VALUES (22, 'new', 'es');
        UPDATE people SET name = land WHERE id = 3""")
    renamed = query.replace("FROM users", "FROM people AS users").replace("orders", '"select"')
    for step in ["as it is", "from the log", "from a checkpoint"]:
        both.check("SELECT land, count(*) AS n FROM people GROUP BY land", "SELECT land FROM people WHERE id = 21")
        expected = sorted(both.duck.execute(renamed).fetchall())
        for view in ["m", "v"]:
            assert sorted(both.server.rows(f"SELECT * FROM {view}")) == expected, step
            assert both.server.rows(f"SHOW CREATE VIEW {view}")[0][0].endswith(renamed)
        assert both.server.rows("SELECT count(land) FROM folk") == [(16,)]
        if step == "from the log":
            both.server.sql("FLUSH")
        if step != "from a checkpoint":
            both.crash()
    both.refuses(
        ("SELECT * FROM orders", "does not exist"),
        ("ALTER TABLE people RENAME TO users", "already exists"),
        ("ALTER TABLE people RENAME TO folk", "is an alias"),
        ("CREATE DATABASE shop; ALTER TABLE people RENAME TO shop.people", "another database"),
        ("ALTER TABLE people RENAME COLUMN name TO called", "while the text of"),
        ("ALTER TABLE people RENAME COLUMN land TO buyer", "while the text of"),
        ("ALTER MATERIALIZED VIEW m RENAME TO n", "CREATE ALIAS"),
        ("ALTER TABLE dead_letters RENAME TO gone", "cannot be changed"),
        (
            "CREATE VIEW w AS WITH x AS (SELECT 1 AS n) SELECT * FROM users, x; ALTER TABLE users RENAME TO x",
            "WITH clause",
        ),
        ("ALTER TABLE users RENAME COLUMN other TO another", "while the text of plain view w"),
    )


def test_what_a_graph_reads_keeps_its_names(env):
    env.program = BINARY.parent / "examples/ledger"
    server = env.start()
    assert "while graph" in server.sql_error("ALTER TABLE ledger RENAME TO book")
    assert "while graph" in server.sql_error("ALTER TABLE ledger RENAME COLUMN write TO entry")


def test_information_schema_equals_that_of_duckdb(both):
    both.server.sql("CREATE DATABASE shop")
    both.duck.execute("CREATE SCHEMA shop")
    both.sql("""
        CREATE TABLE shop.lines (a INT, b SMALLINT, price DECIMAL(9, 2), weight DOUBLE, PRIMARY KEY (b, a));
        CREATE VIEW shop.heavy AS SELECT a, weight FROM shop.lines WHERE weight > 1""")
    ours = "WHERE table_name <> 'dead_letters'"
    both.check(
        f"SELECT table_name, table_type, is_insertable_into FROM information_schema.tables {ours}",
        f"""SELECT table_name, column_name, ordinal_position, is_nullable, numeric_precision, numeric_precision_radix
            FROM information_schema.columns {ours}""",
        "SELECT table_schema, table_name FROM information_schema.views WHERE table_schema = 'shop'",
        "SELECT schema_name FROM information_schema.schemata WHERE schema_name LIKE 's%'",
        """SELECT c.table_name, column_name, ordinal_position FROM information_schema.table_constraints c
           JOIN information_schema.key_column_usage k USING (constraint_schema, constraint_name)
           WHERE constraint_type = 'PRIMARY KEY'""",
    )
    both.server.sql("CREATE VIEW names AS SELECT table_name FROM information_schema.tables")
    assert ("names",) in both.server.rows("SELECT * FROM names")
    both.refuses(
        ("CREATE MATERIALIZED VIEW m AS SELECT * FROM names", "cannot read information_schema"),
        ("SELECT * FROM information_schema.routines", "but no routines"),
    )
    both.sql("DROP VIEW shop.heavy")
    own = "CREATE DATABASE information_schema; CREATE TABLE information_schema.tables AS SELECT 7 AS n"
    assert both.server.rows(f"{own}; SELECT * FROM information_schema.tables") == [(7,)]


def test_the_statements_through_a_proxy_and_a_driver(served):
    key = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    served.run(
        "sql",
        f"""
        CREATE DATABASE made;
        CREATE TABLE made.t (id UUID, n INT, twice AS 2 * n) AS SELECT '{key}', n FROM range(100) r(n);
        CREATE VIEW made.v AS SELECT id, twice FROM made.t;
        ALTER TABLE made.t ADD COLUMN note TEXT;
        ALTER TABLE made.t RENAME TO u;
        ALTER TABLE made.u RENAME COLUMN note TO remark""",
    )
    with dbapi.connect(f"grpc://{served.address}", autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT id, sum(twice) FROM made.v WHERE id = ? GROUP BY id", [key.upper()])
        assert cursor.fetchall() == [(key, 9900)]
        assert connection.adbc_get_table_schema("v", db_schema_filter="made").names == ["id", "twice"]
    assert served.rows("TRUNCATE made.u; SELECT count(*) FROM made.v") == [(0,)]
    served.run("sql", "DROP TABLE made.u CASCADE; DROP DATABASE made")
