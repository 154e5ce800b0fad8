"""Copies of a data folder, older states of one, and progress that is lost: none loses or repeats a record in silence."""

import shutil
import subprocess

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource
from topics import BINARY, TIMEOUT, eventually, on

NOT_THE_OWNER = "a copy or an older state"


def refusal(env):
    command = [BINARY, "run"]
    done = subprocess.run(command, env=env.variables, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    assert done.returncode != 0
    return done.stderr


def start_with_sink(env, kafka):
    topic, server = kafka.create(), env.start()
    server.sql(f"CREATE STREAM s (n BIGINT); CREATE SINK out FROM s {on(topic)}; INSERT INTO s VALUES (1); FLUSH")
    return topic, server


def numbers(kafka, topic, count):
    return [value["n"] for value in kafka.await_values(topic, count)]


def test_a_copy_with_a_sink_is_refused_until_it_has_replaced_its_original(env, kafka):
    topic, server = start_with_sink(env, kafka)
    server.terminate()
    original, copy = env.folder / "data", env.folder / "copy"
    shutil.copytree(original, copy)
    env.set(data=copy)
    assert f"is a copy of {original}, and would share sink out" in refusal(env)
    shutil.rmtree(original)
    env.start(workers=3).sql("INSERT INTO s VALUES (2)")
    assert numbers(kafka, topic, 2) == [1, 2]


def test_a_copy_that_shares_nothing_runs_beside_its_original(env):
    server = env.start()
    server.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)")
    server.terminate()
    shutil.copytree(env.folder / "data", env.folder / "copy")
    env.start()
    env.set(data=env.folder / "copy")
    assert env.start().rows("SELECT n FROM t") == [(1,)]


@pytest.mark.parametrize("is_copied_live", [False, True])
def test_the_sink_of_an_older_state_stops_and_stays_stopped(env, kafka, is_copied_live):
    topic, server = start_with_sink(env, kafka)
    folder, older = env.folder / "data", env.folder / "older"
    if is_copied_live:
        with server.frozen():
            shutil.copytree(folder, older)
    else:
        server.kill()
        shutil.copytree(folder, older)
        server = env.start()
    server.sql("INSERT INTO s VALUES (2)")
    assert numbers(kafka, topic, 2) == [1, 2]
    server.kill()
    shutil.rmtree(folder)
    older.rename(folder)

    # By its second start, the folder has ticks that are later than the sink's progress.
    for workers in [2, 3]:
        server.kill()
        server = env.start(workers=workers)
        server.sql("INSERT INTO s VALUES (3)")
        assert server.await_status("sink", "out", NOT_THE_OWNER)["state"] == "failed"
    server.sql(f"DROP SINK out; CREATE SINK out FROM s {on(topic)}; INSERT INTO s VALUES (4); FLUSH")
    assert numbers(kafka, topic, 3) == [1, 2, 4]


@pytest.mark.parametrize("shared", ["log", "store"])
def test_a_copy_leaves_the_log_and_the_store_to_their_owner(env, kafka, shared):
    env.set(
        **(
            {"kafka_brokers": kafka.brokers, "log_trim": "false"}
            if shared == "log"
            else {"store": env.folder / "store"}
        )
    )
    server = env.start()
    server.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)")
    server.terminate()
    original, copy = env.folder / "data", env.folder / "copy"
    shutil.copytree(original, copy)
    env.set(data=copy)
    assert f"is a copy of {original}" in refusal(env)

    # The copy cannot see an original that has moved, or is on another machine.
    moved = original.rename(env.folder / "moved")
    env.set(data=moved)
    server = env.start()
    server.sql("INSERT INTO t VALUES (2); FLUSH")
    env.set(data=copy)
    assert "older state" in refusal(env)
    server.sql("INSERT INTO t VALUES (3)")
    server.kill()
    env.set(data=moved)
    assert env.start().rows("SELECT n FROM t ORDER BY n") == [(1,), (2,), (3,)]


@pytest.mark.parametrize("checkpoints", [1, 3])
def test_a_snapshot_of_a_running_folder_neither_takes_its_store_nor_locks_it_out(env, checkpoints):
    env.set(store=env.folder / "store")
    server = env.start()
    server.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1); FLUSH")
    with server.frozen():
        shutil.copytree(env.folder / "data", env.folder / "snapshot")
    server.sql("INSERT INTO t VALUES (1); FLUSH;" * checkpoints)
    server.kill()
    moved = (env.folder / "data").rename(env.folder / "moved")
    env.set(data=env.folder / "snapshot")
    assert "has since written a checkpoint" in refusal(env)
    env.set(data=moved)
    assert env.start().rows("SELECT count(*) FROM t") == [(1 + checkpoints,)]


@pytest.mark.parametrize("is_restored", [False, True])
def test_a_sink_does_not_take_a_new_progress_topic_for_its_own(env, kafka, is_restored):
    env.set(checkpoint_interval="1h")
    topic, server = start_with_sink(env, kafka)
    if is_restored:
        assert server.command("backup", env.folder / "backup").returncode == 0
        server.kill()
        env.set(data=env.folder / "restored")
        subprocess.run([BINARY, "restore", env.folder / "backup"], env=env.variables, check=True)
        server = env.start()
    server.sql("INSERT INTO s VALUES (2); FLUSH; FLUSH; INSERT INTO s VALUES (3)")
    assert numbers(kafka, topic, 3) == [1, 2, 3]
    kafka.delete(f"{env.cluster}.sink-progress")
    other = kafka.create()
    server.sql(f"CREATE SINK other FROM s {on(other)}")
    server.kill()

    server = env.start(workers=3)
    server.sql("INSERT INTO s VALUES (4)")
    server.await_status("sink", "out", "has been deleted and created again")
    assert numbers(kafka, other, 1) == [4]
    assert numbers(kafka, topic, 3) == [1, 2, 3]


def test_a_progress_topic_must_keep_its_records(env, kafka):
    progress, server = kafka.create(name=f"{env.cluster}.sink-progress"), env.start()
    script = f"CREATE STREAM IF NOT EXISTS s (n BIGINT); CREATE SINK out FROM s {on(kafka.create())}"
    assert "set the topic's cleanup.policy to compact" in server.sql_error(script)
    policy = ConfigEntry("cleanup.policy", "compact", incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", progress, incremental_configs=[policy])
    kafka.admin.incremental_alter_configs([resource])[resource].result(TIMEOUT)
    eventually("the new policy", lambda: server.command("sql", script).returncode == 0)


def test_the_progress_topic_is_replicated_like_the_channels(env, kafka):
    env.set(kafka_brokers=kafka.brokers)
    env.start().terminate()
    # The channels exist by now, and the one broker cannot hold two replicas of another topic.
    env.set(kafka_replicas=2)
    error = env.start().sql_error(f"CREATE STREAM s (n BIGINT); CREATE SINK out FROM s {on(kafka.create())}")
    assert f"cannot create topic {env.cluster}.sink-progress: InvalidReplicationFactor" in error
