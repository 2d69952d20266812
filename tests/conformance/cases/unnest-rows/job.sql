-- An array of rows, unnested and then put into windows.
CREATE TABLE orders (
  id INT, ts TIMESTAMP(3), items ARRAY<ROW<sku STRING, qty INT, price DECIMAL(8, 2)>>,
  WATERMARK FOR ts AS ts - INTERVAL '1' MINUTE
) WITH ('connector' = 'filesystem', 'path' = 'orders.jsonl', 'format' = 'json');

CREATE VIEW lines AS SELECT ts, sku, qty * price AS amount FROM orders CROSS JOIN UNNEST(items) AS item (sku, qty, price);

CREATE TABLE results (
  window_start TIMESTAMP(3),
  sku STRING,
  amount DECIMAL(38, 2)
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, sku, SUM(amount) AS amount
FROM TABLE(TUMBLE(TABLE lines, DESCRIPTOR(ts), INTERVAL '1' MINUTE))
GROUP BY window_start, window_end, sku;
