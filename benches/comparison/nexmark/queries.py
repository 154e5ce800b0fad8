"""Nexmark's queries, each written once. Every system runs this text, but for the spelling of windows."""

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


BID = "auction, bidder, price, date_time, extra"
PRICE_BANDS = {"low": "price < 10000", "middle": "price >= 10000 AND price < 1000000", "high": "price >= 1000000"}


def by_band(aggregate: str, name: str) -> str:
    """An aggregate of all bids, and of those in each band of prices."""
    bands = [f"{aggregate} FILTER (WHERE {where}) AS {band}_{name}" for band, where in PRICE_BANDS.items()]
    return ", ".join([f"{aggregate} AS all_{name}", *bands])


BIDS_IN_WINDOWS = """
    SELECT auction, window_start, window_end, count(*) AS bids
    FROM hop(bid, 2, 10) GROUP BY auction, window_start, window_end"""

# Windows are `tumble(table, size)`, `hop(table, slide, size)` and `session(table, key, gap)`, in seconds of `date_time`.
QUERIES = {
    # Every bid, as it is.
    "q0": Query(f"SELECT {BID} FROM bid"),
    # Every bid, in euros.
    "q1": Query("SELECT auction, bidder, CAST(0.908 AS DECIMAL(4, 3)) * price AS price, date_time, extra FROM bid"),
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
    # Each day's bids, bidders and auctions.
    "q15": Query(
        f"""
        SELECT CAST(date_time AS DATE) AS bid_day, {by_band("count(*)", "bids")},
            {by_band("count(DISTINCT bidder)", "bidders")}, {by_band("count(DISTINCT auction)", "auctions")}
        FROM bid GROUP BY CAST(date_time AS DATE)""",
        mode="upsert",
        key="bid_day",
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
}
