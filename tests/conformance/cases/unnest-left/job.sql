-- LEFT JOIN keeps the rows of empty and NULL collections.
CREATE TABLE orders (id INT, tags ARRAY<STRING>, attrs MAP<STRING, STRING>)
WITH ('connector' = 'filesystem', 'path' = 'orders.jsonl', 'format' = 'json');

CREATE TABLE results (
  id INT,
  tag STRING,
  nth INT,
  k STRING,
  v STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, tag, nth, k, v
FROM orders
LEFT JOIN UNNEST(tags) WITH ORDINALITY AS t (tag, nth) ON TRUE
LEFT JOIN UNNEST(attrs) AS a (k, v) ON TRUE;
