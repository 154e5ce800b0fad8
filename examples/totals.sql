-- Keeps each customer's running total in the topic `totals`, from the purchases in the topic `purchases`.

CREATE STREAM purchases (customer TEXT NOT NULL, cents BIGINT NOT NULL)
  WITH (connector = 'kafka', connection = 'shop', topic = 'purchases', format = 'json');

CREATE SINK totals AS
  SELECT customer, count(*) AS purchases, sum(cents) AS cents FROM purchases GROUP BY customer
  WITH (connector = 'kafka', connection = 'shop', topic = 'totals', format = 'json');
