-- Subtotals within each window.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  origin STRING,
  carrier STRING,
  depth BIGINT,
  n BIGINT,
  places BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, origin, carrier, GROUPING(origin, carrier) AS depth, COUNT(*) AS n, COUNT(DISTINCT dest) AS places
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '2' DAY))
WHERE carrier IN ('AA', 'WN')
GROUP BY window_start, window_end, ROLLUP (origin, carrier);
