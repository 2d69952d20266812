-- A window on a column that is still called window_time.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  n BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
WITH h AS (
  SELECT window_time, COUNT(*) AS n
  FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' HOUR))
  GROUP BY window_start, window_end, window_time
)
SELECT window_start, SUM(n) AS n
FROM TABLE(TUMBLE(TABLE h, DESCRIPTOR(window_time), INTERVAL '1' DAY))
GROUP BY window_start, window_end;
