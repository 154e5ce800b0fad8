"""Nexmark's queries, each written once. Every system that can runs this text, but for the spelling of windows."""

from dataclasses import dataclass

from ..answers import Ties

# Nexmark has q0 to q22.
PUBLISHED_QUERIES = 23


@dataclass(frozen=True)
class Query:
    sql: str
    # How changes are written: "append", "upsert" by `key`, or "debezium".
    mode: str = "append"
    key: str = ""
    ties: Ties | None = None
    # DuckDB's text, where it cannot run the query's own.
    answer: str = ""
    # The same for Flink, or None if it cannot run the query in any form.
    flink: str | None = ""
    # Where the rows depend on timing: a query of `{rows}` whose result does not. It is compared in their place.
    invariant: str = ""
    # Whether it reads a bid's `channel` or `url`.
    needs_links: bool = False
    # If there are any, the rows go to files in place of a topic, in a folder for each value of these columns.
    partition_by: str = ""


BID = "auction, bidder, price, date_time, extra"
PRICE_BANDS = {"low": "price < 10000", "middle": "price >= 10000 AND price < 1000000", "high": "price >= 1000000"}


def by_band(aggregate: str, name: str) -> str:
    """An aggregate of all bids, and of those in each band of prices."""
    bands = [f"{aggregate} FILTER (WHERE {where}) AS {band}_{name}" for band, where in PRICE_BANDS.items()]
    return ", ".join([f"{aggregate} AS all_{name}", *bands])


BIDS_IN_WINDOWS = """
    SELECT auction, window_start, window_end, count(*) AS bids
    FROM hop(bid, 2, 10) GROUP BY auction, window_start, window_end"""
BIDS_AND_BIDDERS = f"""{by_band("count(*)", "bids")},
    {by_band("count(DISTINCT bidder)", "bidders")}, {by_band("count(DISTINCT auction)", "auctions")}"""
EUROS = "CAST(0.908 AS DECIMAL(4, 3)) * price"
CHANNEL_ID = "regexp_extract(url, '(&|^)channel_id=([^&]*)', 2)"
CLOCK_WINDOW_S = 10

# Windows are `tumble(table, size)`, `hop(table, slide, size)` and `session(table, key, gap)`, in seconds of `date_time`,
# and `clock_tumble(table, size)`, in seconds of the system's own time.
QUERIES = {
    # Every bid, as it is.
    "q0": Query(f"SELECT {BID} FROM bid"),
    # Every bid, in euros.
    "q1": Query(f"SELECT auction, bidder, {EUROS} AS price, date_time, extra FROM bid"),
    # The bids on a few auctions.
    "q2": Query("SELECT auction, price FROM bid WHERE auction % 123 = 0"),
    # Who sells in one category, in three states.
    "q3": Query("""
        SELECT p.name, p.city, p.state, a.id FROM auction a JOIN person p ON a.seller = p.id
        WHERE a.category = 10 AND p.state IN ('OR', 'ID', 'CA')"""),
    # The average winning price in each category.
    "q4": Query(
        """
        SELECT category, avg(CAST(price AS DOUBLE)) AS average FROM (
            SELECT a.id, a.category, max(b.price) AS price
            FROM auction a JOIN bid b ON b.auction = a.id AND b.date_time BETWEEN a.date_time AND a.expires
            GROUP BY a.id, a.category
        ) won GROUP BY category""",
        mode="upsert",
        key="category",
    ),
    # The auctions with the most bids in each sliding window.
    "q5": Query(f"""
        SELECT c.auction, c.bids, c.window_end FROM ({BIDS_IN_WINDOWS}) c JOIN (
            SELECT window_start, window_end, max(bids) AS bids FROM ({BIDS_IN_WINDOWS}) counted
            GROUP BY window_start, window_end
        ) m ON c.window_start = m.window_start AND c.window_end = m.window_end AND c.bids >= m.bids"""),
    # At each auction's close, the average winning price of its seller's last ten.
    "q6": Query(
        """
        SELECT seller, id, avg(CAST(price AS DOUBLE))
            OVER (PARTITION BY seller ORDER BY expires, id ROWS BETWEEN 9 PRECEDING AND CURRENT ROW) AS average
        FROM (
            SELECT a.id, a.seller, a.expires, max(b.price) AS price
            FROM auction a JOIN bid b ON b.auction = a.id AND b.date_time BETWEEN a.date_time AND a.expires
            GROUP BY a.id, a.seller, a.expires
        ) won""",
        mode="debezium",
        key="id",
        # It has no bounded frame over rows that change.
        flink=None,
    ),
    # The highest bids in each window.
    "q7": Query(f"""
        SELECT b.auction, b.bidder, b.price, b.date_time, b.extra
        FROM (SELECT {BID}, window_start, window_end FROM tumble(bid, 10)) b JOIN (
            SELECT window_start, window_end, max(price) AS price FROM tumble(bid, 10) GROUP BY window_start, window_end
        ) m ON b.window_start = m.window_start AND b.window_end = m.window_end AND b.price = m.price"""),
    # Who has joined and opened an auction in the same window.
    "q8": Query("""
        SELECT p.id, p.name, p.window_start FROM (
            SELECT id, name, window_start, window_end FROM tumble(person, 10)
            GROUP BY id, name, window_start, window_end
        ) p JOIN (
            SELECT seller, window_start, window_end FROM tumble(auction, 10) GROUP BY seller, window_start, window_end
        ) a ON p.id = a.seller AND p.window_start = a.window_start AND p.window_end = a.window_end"""),
    # Each auction with its winning bid.
    "q9": Query(
        """
        SELECT id, item_name, description, initial_bid, reserve, date_time, expires, seller, category, extra,
            bidder, price, bid_time, bid_extra
        FROM (
            SELECT a.*, b.bidder, b.price, b.date_time AS bid_time, b.extra AS bid_extra,
                row_number() OVER (PARTITION BY a.id ORDER BY b.price DESC, b.date_time) AS place
            FROM auction a JOIN bid b ON b.auction = a.id AND b.date_time BETWEEN a.date_time AND a.expires
        ) ranked WHERE place <= 1""",
        mode="upsert",
        key="id",
        ties=Ties(
            ["bidder", "bid_extra"],
            "SELECT auction AS id, bidder, price, date_time AS bid_time, extra AS bid_extra FROM bid",
        ),
    ),
    # Every bid, in files by day and minute.
    "q10": Query(
        f"""
        SELECT {BID}, CAST(CAST(date_time AS DATE) AS STRING) AS bid_day,
            CAST(extract(HOUR FROM date_time) * 100 + extract(MINUTE FROM date_time) AS INT) AS bid_minute
        FROM bid""",
        partition_by="bid_day, bid_minute",
    ),
    # The bids in each of a bidder's sessions.
    "q11": Query(
        """
        SELECT bidder, count(*) AS bids, window_start, window_end
        FROM session(bid, bidder, 10) GROUP BY bidder, window_start, window_end""",
        answer="""
        WITH paused AS (
            SELECT bidder, date_time,
                date_time - lag(date_time) OVER (PARTITION BY bidder ORDER BY date_time) > INTERVAL 10 SECOND AS opens
            FROM bid
        ), numbered AS (
            SELECT *, count(*) FILTER (opens) OVER (PARTITION BY bidder ORDER BY date_time) AS visit FROM paused
        )
        SELECT bidder, count(*) AS bids, min(date_time) AS window_start, max(date_time) + INTERVAL 10 SECOND AS window_end
        FROM numbered GROUP BY bidder, visit""",
    ),
    # Each bidder's bids in each window of the system's own time.
    "q12": Query(
        f"""
        SELECT bidder, count(*) AS bids, window_start, window_end
        FROM clock_tumble(bid, {CLOCK_WINDOW_S}) GROUP BY bidder, window_start, window_end""",
        invariant=f"""
        SELECT bidder, CAST(sum(bids) AS BIGINT) AS bids, count(*) = count(DISTINCT window_start) AS has_each_once,
            bool_and(bids > 0 AND epoch_ms(window_start) % {CLOCK_WINDOW_S}000 = 0
                AND window_end IS NOT DISTINCT FROM window_start + INTERVAL {CLOCK_WINDOW_S} SECOND) AS has_whole_windows
        FROM {{rows}} GROUP BY bidder""",
    ),
    # Every bid, with a label from a small table that does not change.
    "q13": Query(
        "SELECT auction, bidder, price, date_time, label FROM bid JOIN lookup(side_input) ON id = mod(auction, 10000)",
        answer="SELECT auction, bidder, price, date_time, 'label-' || auction % 10000 AS label FROM bid",
        flink="""
        SELECT auction, bidder, price, date_time, s.label
        FROM bid, LATERAL TABLE(side_input(CAST(mod(auction, 10000) AS BIGINT))) AS s(label)""",
    ),
    # The bids in a range of euros, with their time of day and a count of one letter.
    "q14": Query(f"""
        SELECT auction, bidder, {EUROS} AS price,
            CASE WHEN hour(date_time) BETWEEN 8 AND 18 THEN 'day' WHEN hour(date_time) NOT BETWEEN 7 AND 19 THEN 'night'
                ELSE 'other' END AS time_of_day,
            date_time, extra, char_length(extra) - char_length(replace(extra, 'c', '')) AS letters
        FROM bid WHERE {EUROS} > 1000000 AND {EUROS} < 50000000"""),
    # Each day's bids, bidders and auctions.
    "q15": Query(
        f"SELECT CAST(date_time AS DATE) AS bid_day, {BIDS_AND_BIDDERS} FROM bid GROUP BY CAST(date_time AS DATE)",
        mode="upsert",
        key="bid_day",
    ),
    # The same for each channel, with the minute of its last bid.
    "q16": Query(
        f"""
        SELECT channel, CAST(date_time AS DATE) AS bid_day,
            max(substring(CAST(date_time AS VARCHAR), 12, 5)) AS last_minute, {BIDS_AND_BIDDERS}
        FROM bid GROUP BY channel, CAST(date_time AS DATE)""",
        mode="upsert",
        key="channel, bid_day",
        needs_links=True,
    ),
    # Each day's bids and prices, for each auction.
    "q17": Query(
        f"""
        SELECT auction, CAST(date_time AS DATE) AS bid_day, {by_band("count(*)", "bids")}, min(price) AS min_price,
            max(price) AS max_price, avg(CAST(price AS DOUBLE)) AS avg_price, sum(price) AS sum_price
        FROM bid GROUP BY auction, CAST(date_time AS DATE)""",
        mode="upsert",
        key="auction, bid_day",
    ),
    # Each bidder's last bid on each auction.
    "q18": Query(
        f"""
        SELECT {BID} FROM (
            SELECT {BID}, row_number() OVER (PARTITION BY bidder, auction ORDER BY date_time DESC) AS place FROM bid
        ) ranked WHERE place <= 1""",
        mode="upsert",
        key="bidder, auction",
        ties=Ties(["price", "extra"], f"SELECT {BID} FROM bid"),
    ),
    # The ten highest bids on each auction. Their places are left out, as Flink's manual advises.
    "q19": Query(
        f"""
        SELECT {BID} FROM (
            SELECT {BID}, row_number() OVER (PARTITION BY auction ORDER BY price DESC) AS place FROM bid
        ) ranked WHERE place <= 10""",
        mode="debezium",
        key="auction",
        ties=Ties(["bidder", "date_time", "extra"], f"SELECT {BID} FROM bid"),
    ),
    # The bids in one category, each with its auction.
    "q20": Query("""
        SELECT b.auction, b.bidder, b.price, b.date_time, b.extra, a.item_name, a.description, a.initial_bid, a.reserve,
            a.date_time AS auction_time, a.expires, a.seller, a.category, a.extra AS auction_extra
        FROM bid b JOIN auction a ON b.auction = a.id WHERE a.category = 10"""),
    # The bids whose channel has an id, by its name or in the URL.
    "q21": Query(
        f"""
        SELECT auction, bidder, price, channel,
            CASE lower(channel) WHEN 'apple' THEN '0' WHEN 'google' THEN '1' WHEN 'facebook' THEN '2'
                WHEN 'baidu' THEN '3' ELSE {CHANNEL_ID} END AS channel_id
        FROM bid WHERE {CHANNEL_ID} IS NOT NULL OR lower(channel) IN ('apple', 'google', 'facebook', 'baidu')""",
        answer="""
        SELECT auction, bidder, price, channel, coalesce(
            CAST(list_position(['Apple', 'Google', 'Facebook', 'Baidu'], channel) - 1 AS TEXT),
            string_split(url, '&channel_id=')[2]
        ) AS channel_id FROM bid WHERE channel_id IS NOT NULL""",
        needs_links=True,
    ),
    # Every bid, with the three folders of its URL.
    "q22": Query(
        """
        SELECT auction, bidder, price, channel,
            split_index(url, '/', 3) AS dir1, split_index(url, '/', 4) AS dir2, split_index(url, '/', 5) AS dir3
        FROM bid""",
        answer="""
        SELECT auction, bidder, price, channel, parts[4] AS dir1, parts[5] AS dir2, parts[6] AS dir3
        FROM (SELECT *, string_split(url, '/') AS parts FROM bid)""",
        needs_links=True,
    ),
}
