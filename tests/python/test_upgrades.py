"""An output that gains a column at an upgrade keeps its rows, and its sink goes on."""

from topics import BINARY, on


def test_an_output_gains_a_column_under_a_sink(env, kafka, monkeypatch):
    # The program has a sink that writes files in its working folder.
    monkeypatch.chdir(env.folder)
    topic, env.program = kafka.create(), BINARY.parent / "examples/ledger"
    env.variables.update(LEDGER="every-state", JOBS="1")
    insert = "INSERT INTO items (basket, item, units) VALUES ('b', 'tea', {})"

    env.variables["LIFE_CYCLE"] = "1"
    server = env.start()
    server.sql(f"CREATE SINK copy AS SELECT * FROM wider {on(topic)}; {insert.format(1)}")
    server.terminate()

    env.variables["LIFE_CYCLE"] = "2"
    for units in [2, 3]:
        server = env.start(workers=units)
        server.sql(insert.format(units))
        rows = server.rows("SELECT cents, coalesce(basket, 'none') FROM wider ORDER BY 1")
        assert rows == [(1, "none"), (2, "b"), (3, "b")][:units]
        server.kill()

    env.start()
    assert kafka.await_values(topic, 3) == [{"item": "tea", "cents": cents} for cents in [1, 2, 3]]
