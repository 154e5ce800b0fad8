-- A view for each operator. `items`, `prices`, `bills` and `commands` belong to the graph `every_state`.

CREATE TABLE orders (id INT PRIMARY KEY, basket TEXT, item TEXT, units BIGINT, expires TIMESTAMP);

CREATE MATERIALIZED VIEW grouped AS
  SELECT item, count(*), sum(units), avg(units), max(units), count(DISTINCT basket) FROM orders GROUP BY item;
CREATE MATERIALIZED VIEW joined AS
  SELECT id, units * cents AS due FROM orders LEFT JOIN prices USING (item) WHERE units > 1;
CREATE MATERIALIZED VIEW largest AS
  SELECT id, units FROM orders ORDER BY units DESC, id LIMIT 5;
CREATE MATERIALIZED VIEW unpriced AS
  SELECT units FROM orders EXCEPT SELECT cents FROM prices;
CREATE MATERIALIZED VIEW unnested AS
  SELECT unnest(range(units)) AS n FROM orders UNION ALL SELECT 7;
CREATE MATERIALIZED VIEW unexpired AS
  SELECT id FROM orders WHERE expires > now();
CREATE MATERIALIZED VIEW hopping AS
  SELECT window_start, count(*) FROM hop(commands, sent, INTERVAL '1 minute', INTERVAL '3 minutes') GROUP BY 1;
CREATE MATERIALIZED VIEW closed WITH (emit = 'on_close') AS
  SELECT window_end, sum(delay) FROM tumble(commands, sent, INTERVAL '2 minutes') GROUP BY 1;
CREATE MATERIALIZED VIEW sessions AS
  SELECT key, window_start, window_end, count(*) FROM session(commands, sent, INTERVAL '90 seconds') GROUP BY 1, 2, 3;
CREATE MATERIALIZED VIEW nearby AS
  SELECT a.key, b.sent FROM commands a JOIN commands b ON a.key = b.key AND b.sent BETWEEN a.sent AND a.sent + INTERVAL '2 minutes';
CREATE MATERIALIZED VIEW marked AS
  SELECT id FROM orders WHERE units > 3 OR item IN (SELECT item FROM prices);
CREATE MATERIALIZED VIEW paired AS
  SELECT a.basket, count(*) FROM items a JOIN items b USING (item) GROUP BY 1;
CREATE MATERIALIZED VIEW billed AS
  SELECT count(*), sum(cents) FROM bills;
CREATE MATERIALIZED VIEW running AS
  SELECT key, sum(delay) OVER w, lag(delay) OVER w FROM commands WINDOW w AS (PARTITION BY key ORDER BY sent);
CREATE MATERIALIZED VIEW framed AS
  SELECT id, avg(units) OVER (ORDER BY id ROWS 2 PRECEDING), ntile(3) OVER (ORDER BY id) FROM orders;
CREATE MATERIALIZED VIEW rolled_up AS
  SELECT basket, item, median(units), arg_max(id, units) FROM orders GROUP BY ROLLUP (basket, item);
CREATE MATERIALIZED VIEW listed AS
  SELECT string_agg(item, '+' ORDER BY id), approx_distinct(basket) FROM orders;
CREATE MATERIALIZED VIEW leftover AS
  SELECT DISTINCT ON (units) * FROM (SELECT units FROM items EXCEPT ALL SELECT units FROM orders);
CREATE MATERIALIZED VIEW smaller AS
  SELECT id, (SELECT count(*) FROM orders b WHERE b.units < a.units) FROM orders a;
CREATE MATERIALIZED VIEW banded AS
  SELECT id, cents FROM orders JOIN prices ON cents BETWEEN id - 5 AND id + 5;
CREATE MATERIALIZED VIEW nearest AS
  SELECT id, cents FROM orders ASOF JOIN prices MATCH_CONDITION (id <= cents);
CREATE MATERIALIZED VIEW versioned WITH (emit = 'on_close') AS
  SELECT a.key, a.sent, b.delay FROM commands a ASOF JOIN commands b MATCH_CONDITION (a.sent > b.sent) USING (key);
CREATE MATERIALIZED VIEW reachable AS
  WITH RECURSIVE r (a, b) AS (SELECT id, units FROM orders UNION SELECT a, units FROM r JOIN orders ON id % 6 = b) SELECT * FROM r;
CREATE MATERIALIZED VIEW counted_down AS
  WITH RECURSIVE r (id, n) AS (SELECT id, units FROM orders UNION ALL SELECT id, n - 1 FROM r WHERE n > 0) SELECT * FROM r;
CREATE MATERIALIZED VIEW arrived AS
  SELECT sum(n) FROM (SELECT count(*) AS n FROM tumble(commands, now(), INTERVAL '1 second') GROUP BY window_end);
