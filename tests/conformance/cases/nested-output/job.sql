-- Rows, arrays, maps and JSON text, read and built.
CREATE TABLE orders (
  id INT, buyer ROW<name STRING, city STRING>, items ARRAY<ROW<sku STRING, qty INT>>, tags ARRAY<STRING>,
  attrs MAP<STRING, STRING>, note STRING
) WITH ('connector' = 'filesystem', 'path' = 'orders.jsonl', 'format' = 'json');

CREATE TABLE results (
  id INT,
  name STRING,
  city STRING,
  first_sku STRING,
  os STRING,
  is_gift BOOLEAN,
  wrapped ROW<`n` INT, `labels` ARRAY<STRING>>,
  counts MAP<STRING, INT>,
  coupon STRING,
  summary STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, o.buyer.*, items[1].sku AS first_sku, attrs['os'] AS os, ARRAY_CONTAINS(tags, 'gift') AS is_gift,
  CAST(ROW(id, tags) AS ROW<n INT, labels ARRAY<STRING>>) AS wrapped, MAP['items', CARDINALITY(items)] AS counts,
  JSON_VALUE(note, '$.coupon') AS coupon, JSON_OBJECT('id' VALUE id, 'buyer' VALUE buyer) AS summary
FROM orders o;
