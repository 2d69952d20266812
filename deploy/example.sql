-- Made-up orders, without end. They are up to 4 s old and the watermark waits 3 s, so a few come too late.
SET 'pipeline.name' = 'Orders by shop';
SET 'parallelism.default' = '3';
SET 'execution.checkpointing.interval' = '5s';

CREATE TABLE orders (
  shop INT,
  amount INT,
  ordered_at TIMESTAMP(3),
  WATERMARK FOR ordered_at AS ordered_at - INTERVAL '3' SECOND
) WITH (
  'connector' = 'datagen',
  'rows-per-second' = '60',
  'fields.shop.min' = '1',
  'fields.shop.max' = '6',
  'fields.amount.min' = '1',
  'fields.amount.max' = '100',
  'fields.ordered_at.max-past' = '4s'
);

-- The rows go to the workers' logs.
CREATE TABLE takings (window_end TIMESTAMP(3), shop INT, orders BIGINT, amount INT) WITH ('connector' = 'print');

INSERT INTO takings
SELECT window_end, shop, COUNT(*), SUM(amount)
FROM TABLE(TUMBLE(TABLE orders, DESCRIPTOR(ordered_at), INTERVAL '5' SECOND))
GROUP BY window_start, window_end, shop;
