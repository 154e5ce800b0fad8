//! The circuits of the queries in `nexmark/queries.py`.
//!
//! Each gets only the columns that it reads, already under the key that it needs, and uses dbsp's operators for inputs
//! that only grow.

use dbsp::utils::{Tup2, Tup3, Tup4, Tup9};
use dbsp::{DBData, OrdIndexedZSet, OrdZSet, RootCircuit, Stream};
use serde_json::{Value, json};

use crate::events::{Auction, Bid, Text};

const WINDOW_MICROS: i64 = 10_000_000;
const LATENESS_MICROS: i64 = 4_000_000;

type Indexed<K, V> = Stream<RootCircuit, OrdIndexedZSet<K, V>>;
type Rows<T> = Stream<RootCircuit, OrdZSet<T>>;

pub trait Query: 'static {
    /// The columns of an auction beside its id.
    type Auction: DBData;
    type BidKey: DBData;
    type Bid: DBData;
    type Output: DBData;

    /// A query that reads no auctions gets none.
    fn index_auction(_auction: Auction) -> Option<(i64, Self::Auction)> {
        None
    }

    fn index_bid(bid: Bid) -> Option<(Self::BidKey, Self::Bid)>;

    fn build(auctions: &Indexed<i64, Self::Auction>, bids: &Indexed<Self::BidKey, Self::Bid>) -> Rows<Self::Output>;

    fn to_json(row: Self::Output) -> Value;
}

/// The highest value of each key, with no copy of the input.
fn max<K: DBData>(values: &Indexed<K, i64>) -> Indexed<K, i64> {
    values.chain_aggregate(|&value, _| value, |highest, &value, _| highest.max(value))
}

/// The bids on a few auctions.
pub struct Q2;

impl Query for Q2 {
    type Auction = ();
    type BidKey = i64;
    type Bid = i64;
    type Output = Tup2<i64, i64>;

    fn index_bid(bid: Bid) -> Option<(i64, i64)> {
        Some((bid.auction, bid.price))
    }

    fn build(_: &Indexed<i64, ()>, bids: &Indexed<i64, i64>) -> Rows<Self::Output> {
        bids.flat_map(|(&auction, &price)| (auction % 123 == 0).then_some(Tup2(auction, price)))
    }

    fn to_json(Tup2(auction, price): Self::Output) -> Value {
        json!({"auction": auction, "price": price})
    }
}

/// The average winning price in each category.
pub struct Q4;

impl Query for Q4 {
    type Auction = Tup3<i64, i64, i64>;
    type BidKey = i64;
    type Bid = Tup2<i64, i64>;
    type Output = Tup3<i64, i64, i64>;

    fn index_auction(auction: Auction) -> Option<(i64, Self::Auction)> {
        Some((auction.id, Tup3(auction.category, auction.date_time, auction.expires)))
    }

    fn index_bid(bid: Bid) -> Option<(i64, Self::Bid)> {
        Some((bid.auction, Tup2(bid.date_time, bid.price)))
    }

    fn build(auctions: &Indexed<i64, Self::Auction>, bids: &Indexed<i64, Self::Bid>) -> Rows<Self::Output> {
        let prices = auctions.join_index(bids, |&id, &Tup3(category, opens, expires), &Tup2(time, price)| {
            (opens..=expires).contains(&time).then_some((Tup2(id, category), price))
        });
        max(&prices)
            .map_index(|(&Tup2(_, category), &price)| (category, price))
            .aggregate_linear_postprocess(|&price| Tup2(price, 1_i64), |totals| totals)
            .map(|(&category, &Tup2(sum, count))| Tup3(category, sum, count))
    }

    fn to_json(Tup3(category, sum, count): Self::Output) -> Value {
        json!({"category": category, "average": sum as f64 / count as f64})
    }
}

/// The highest bids in each window.
pub struct Q7;

impl Query for Q7 {
    type Auction = ();
    type BidKey = Tup2<i64, i64>;
    type Bid = Tup4<i64, i64, i64, Text>;
    type Output = Tup2<i64, Self::Bid>;

    fn index_bid(bid: Bid) -> Option<(Self::BidKey, Self::Bid)> {
        let window_start = bid.date_time - bid.date_time % WINDOW_MICROS;
        Some((Tup2(window_start, bid.price), Tup4(bid.auction, bid.bidder, bid.date_time, bid.extra)))
    }

    fn build(_: &Indexed<i64, ()>, bids: &Indexed<Self::BidKey, Self::Bid>) -> Rows<Self::Output> {
        // The bids of closed windows are freed, as in Ticklane.
        let watermark =
            bids.waterline(|| i64::MIN, |_, Tup4(_, _, time, _)| time - LATENESS_MICROS, |old, new| *old.max(new));
        bids.accumulate_integrate_trace_retain_keys(&watermark, |Tup2(start, _), watermark| {
            start + WINDOW_MICROS > *watermark
        });
        max(&bids.map_index(|(&Tup2(start, price), _)| (start, price)))
            .map_index(|(&start, &price)| (Tup2(start, price), ()))
            .join(bids, |&Tup2(_, price), (), bid| Tup2(price, bid.clone()))
    }

    fn to_json(Tup2(price, Tup4(auction, bidder, date_time, extra)): Self::Output) -> Value {
        json!({"auction": auction, "bidder": bidder, "price": price, "date_time": date_time, "extra": extra})
    }
}

/// The bids in one category, each with its auction.
pub struct Q20;

impl Query for Q20 {
    type Auction = Tup9<i64, Text, Text, i64, i64, i64, i64, i64, Text>;
    type BidKey = i64;
    type Bid = Tup4<i64, i64, i64, Text>;
    type Output = Tup3<i64, Self::Bid, Self::Auction>;

    fn index_auction(auction: Auction) -> Option<(i64, Self::Auction)> {
        let Auction { category, item_name, description, initial_bid, reserve, date_time, expires, seller, .. } =
            auction;
        let columns =
            Tup9(category, item_name, description, initial_bid, reserve, date_time, expires, seller, auction.extra);
        Some((auction.id, columns))
    }

    fn index_bid(bid: Bid) -> Option<(i64, Self::Bid)> {
        Some((bid.auction, Tup4(bid.bidder, bid.price, bid.date_time, bid.extra)))
    }

    fn build(auctions: &Indexed<i64, Self::Auction>, bids: &Indexed<i64, Self::Bid>) -> Rows<Self::Output> {
        let in_category = auctions.filter(|(_, Tup9(category, ..))| *category == 10);
        bids.join(&in_category, |&id, bid, auction| Tup3(id, bid.clone(), auction.clone()))
    }

    fn to_json(Tup3(id, bid, auction): Self::Output) -> Value {
        let Tup4(bidder, price, date_time, extra) = bid;
        let Tup9(category, item_name, description, initial_bid, reserve, opens, expires, seller, auction_extra) =
            auction;
        json!({
            "auction": id, "bidder": bidder, "price": price, "date_time": date_time, "extra": extra,
            "item_name": item_name, "description": description, "initial_bid": initial_bid, "reserve": reserve,
            "auction_time": opens, "expires": expires, "seller": seller, "category": category,
            "auction_extra": auction_extra,
        })
    }
}
