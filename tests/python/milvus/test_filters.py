"""The language of filters. Python works out each expected answer from the same rows."""

import pytest
from pymilvus import DataType, MilvusException

DOCUMENTS = [
    {"n": 1, "tags": ["a", "b"], "deep": [{"x": 5}], "ok": True},
    {"n": 2.5, "tags": [], "name": "it's"},
    {"n": "1", "tags": [1, 2.0, [3]], "ok": False},
    {"n": 2**60 + 1, "name": "née"},
    {"n": None},
    {},
]
ROWS = [
    {
        "id": i - 3,
        "vec": [float(i), 1.0],
        "small": i % 7,
        "other": i * 3 % 5,
        "single": (0.1, 1.5, -2.0)[i % 3],
        "word": ("Apple", "apple", "a_b", "a%b", 'say "hi"', "née", "")[i % 7],
        "flag": i % 2 == 0,
        "maybe": None if i % 4 == 0 else i,
        "numbers": list(range(i % 4)),
        "words": ["x", "y"][: i % 3],
        "doc": DOCUMENTS[i % 6],
        **({"extra": i} if i % 5 else {}),
    }
    for i in range(42)
]
VALID = {
    "small != 3": lambda r: r["small"] != 3,
    "small < other": lambda r: r["small"] < r["other"],
    "1 < small <= 5": lambda r: 1 < r["small"] <= 5,
    "5 > small >= other": lambda r: 5 > r["small"] >= r["other"],
    "small < 100000 and id > 30": lambda r: r["id"] > 30,
    "small > 2.5": lambda r: r["small"] > 2.5,
    "single == 0.1": lambda r: r["single"] == 0.1,
    "single * 2 < -1e0": lambda r: r["single"] < 0,
    "id == -2": lambda r: r["id"] == -2,
    "id in [-1, 4, 4, 0x10] && flag == true": lambda r: r["id"] in (-1, 4, 16) and r["flag"],
    "id not in [1, 2] and small in [1, 2, 70000]": lambda r: r["id"] not in (1, 2) and r["small"] in (1, 2),
    "id in [] or small == 1": lambda r: r["small"] == 1,
    "id > -9223372036854775808 and id < 2 ** 3": lambda r: r["id"] < 8,
    "small == 2 ** 2": lambda r: r["small"] == 4,
    "small ** 2 > 20": lambda r: r["small"] ** 2 > 20,
    "small % 2 > 0": lambda r: r["small"] % 2 > 0,
    "small / 2 == 1": lambda r: r["small"] // 2 == 1,
    "-small + other * 2 >= (1 + 1) * 2": lambda r: -r["small"] + r["other"] * 2 >= 4,
    "not small > 2 and flag or id == 20": lambda r: (r["small"] <= 2 and r["flag"]) or r["id"] == 20,
    "!(flag == True) || small == 0 AND other == 0": lambda r: not r["flag"] or r["small"] == r["other"] == 0,
    " or ".join(f"id == {n * 2}" for n in range(300)): lambda r: r["id"] >= 0 and r["id"] % 2 == 0,
    "word >= 'a' and word < \"b\"": lambda r: "a" <= r["word"] < "b",
    'word like "a%"': lambda r: r["word"].startswith("a"),
    'word like "%pp%"': lambda r: "pp" in r["word"],
    'word like "a_b"': lambda r: r["word"] in ("a_b", "a%b"),
    r'word like "a\\%b"': lambda r: r["word"] == "a%b",
    r'word in ["say \"hi\"", "n\u00e9e", ""]': lambda r: r["word"] in ('say "hi"', "née", ""),
    "maybe is null": lambda r: r["maybe"] is None,
    "maybe IS NOT NULL": lambda r: r["maybe"] is not None,
    "not (maybe > 20)": lambda r: r["maybe"] is not None and r["maybe"] <= 20,
    "numbers[1] == 1": lambda r: len(r["numbers"]) > 1,
    "not (numbers[2] == 2)": lambda r: len(r["numbers"]) < 3,
    "numbers == [0, 1]": lambda r: r["numbers"] == [0, 1],
    "array_length(numbers) == 0": lambda r: not r["numbers"],
    "array_contains(numbers, 2)": lambda r: 2 in r["numbers"],
    "not ARRAY_CONTAINS(words, 'y')": lambda r: "y" not in r["words"],
    "array_contains_all(numbers, [0, 1])": lambda r: len(r["numbers"]) > 1,
    "array_contains_any(numbers, [2, 5000000000])": lambda r: 2 in r["numbers"],
    "words[0] like 'x%'": lambda r: bool(r["words"]),
    "doc['n'] == 1.0": lambda r: r["doc"] is DOCUMENTS[0],
    "doc['n'] == '1'": lambda r: r["doc"] is DOCUMENTS[2],
    "doc['n'] != 1": lambda r: r["doc"] in DOCUMENTS[1:4],
    "not (doc['n'] == 1)": lambda r: r["doc"] is not DOCUMENTS[0],
    "1 <= doc['n'] < 3": lambda r: r["doc"] in DOCUMENTS[:2],
    f"doc['n'] > {2**60}": lambda r: r["doc"] is DOCUMENTS[3],
    "doc['n'] + 1 == 3.5": lambda r: r["doc"] is DOCUMENTS[1],
    "doc['n'] < small": lambda r: r["doc"] in DOCUMENTS[:2] and r["doc"]["n"] < r["small"],
    "doc['n'] in [2.5, '1']": lambda r: r["doc"] in DOCUMENTS[1:3],
    "doc['n'] not in [2.5, '1']": lambda r: r["doc"] not in DOCUMENTS[1:3],
    "doc['n'] is null": lambda r: r["doc"].get("n") is None,
    "exists doc['name']": lambda r: "name" in r["doc"],
    "doc['ok'] == false": lambda r: r["doc"].get("ok") is False,
    "doc['deep'][0]['x'] == 5": lambda r: "deep" in r["doc"],
    "doc['name'] like 'it\\'%'": lambda r: r["doc"].get("name") == "it's",
    "json_contains(doc['tags'], 'a')": lambda r: "a" in r["doc"].get("tags", []),
    "json_contains(doc['tags'], [3])": lambda r: [3] in r["doc"].get("tags", []),
    "json_contains_all(doc['tags'], [2, 1])": lambda r: r["doc"] is DOCUMENTS[2],
    "json_contains_any(doc['tags'], ['b', 1])": lambda r: bool(r["doc"].get("tags")),
    "array_length(doc['tags']) < 3": lambda r: r["doc"] in DOCUMENTS[:2],
    "extra % 2 == 1": lambda r: r.get("extra", 0) % 2 == 1,
    "$meta['extra'] > 30": lambda r: r.get("extra", 0) > 30,
}
INVALID = {
    "small = 1": "write ==",
    "small >": "the filter ends",
    "small == 1 1": "the end of the filter",
    "word == 'open": "no closing",
    "small == 'one'": "does not go with",
    "word in [1]": "does not go with",
    "flag == 1": "does not go with",
    "small == word": "does not go with",
    "small like 'a%'": "like takes text",
    "small + 1": "needs a condition",
    "small / 0 == 1": "divides by zero",
    "small[0] == 1": "has no",
    "vec == 1": "does not go with",
    "small in other": "a constant",
    "array_contains(small, 1)": "only JSON and arrays",
    "text_match(word, 'a')": "text_match is not supported",
    "small == {absent}": "has no value",
    "(" * 5000 + "flag" + ")" * 5000: "nested over",
    "small" + " + 1" * 5000 + " > 0": "nested over",
    "doc" + "[0]" * 5000 + " > 0": "nested over",
}


@pytest.fixture(scope="module")
def things(client, shared):
    schema = client.create_schema(enable_dynamic_field=True)
    schema.add_field("id", DataType.INT64, is_primary=True)
    schema.add_field("vec", DataType.FLOAT_VECTOR, dim=2)
    schema.add_field("small", DataType.INT16)
    schema.add_field("other", DataType.INT64)
    schema.add_field("single", DataType.FLOAT)
    schema.add_field("word", DataType.VARCHAR, max_length=16)
    schema.add_field("flag", DataType.BOOL)
    schema.add_field("maybe", DataType.INT32, nullable=True)
    schema.add_field("numbers", DataType.ARRAY, element_type=DataType.INT32, max_capacity=4)
    schema.add_field("words", DataType.ARRAY, element_type=DataType.VARCHAR, max_capacity=4, max_length=4)
    schema.add_field("doc", DataType.JSON)
    client.create_collection(shared.name, schema=schema, num_shards=3)
    shared.index().load().insert(ROWS)
    return shared


@pytest.mark.parametrize("text", VALID, ids=lambda text: text[:60])
def test_a_filter_keeps_the_same_rows_in_a_query_and_a_search(things, text):
    expected = [row["id"] for row in ROWS if VALID[text](row)]
    assert 0 < len(expected) < len(ROWS)
    assert things.ids(text) == expected
    assert [hit["id"] for hit in things.search([[0, 1]], 100, filter=text)[0]] == expected


@pytest.mark.parametrize("text", INVALID, ids=lambda text: text[:60])
def test_a_bad_filter_is_refused_with_its_cause(client, things, text):
    for attempt in (things.ids, lambda text: client.delete(things.name, filter=text)):
        with pytest.raises(MilvusException, match=INVALID[text]) as raised:
            attempt(text)
        assert raised.value.code == 65535


def test_parameters_stay_values(things):
    given = {"words": ["apple", "' or true or '"], "least": 20.5, "flag": True}
    expected = [row["id"] for row in ROWS if row["word"] == "apple" and row["id"] > 20 and row["flag"]]
    assert things.ids("word in {words} and id > {least} and flag == {flag}", filter_params=given) == expected != []


def test_the_deepest_filter_runs(things):
    text = "small == 1"
    for _ in range(31):
        text = f"doc['no'] != 1 or small < 9 and ({text})"
    assert things.ids(text) == things.ids("small == 1")


def test_every_field_comes_back(things):
    for row in things.rows("id < 9", ["*"]):
        expected = ROWS[row["id"] + 3]
        assert row == {**expected, "single": pytest.approx(expected["single"])}
