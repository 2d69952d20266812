-- QUALIFY filters on a rank without a subquery.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  carrier STRING,
  n BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
WITH counts AS (
  SELECT window_start, window_end, carrier, COUNT(*) AS n
  FROM TABLE(HOP(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '12' HOUR, INTERVAL '1' DAY))
  GROUP BY window_start, window_end, carrier
)
SELECT window_start, carrier, n FROM counts
QUALIFY ROW_NUMBER() OVER (PARTITION BY window_start, window_end ORDER BY n DESC, carrier) <= 2;
