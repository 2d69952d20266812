-- OVER on the results of windows.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  n BIGINT,
  recent BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, n, SUM(n) OVER (ORDER BY window_time RANGE INTERVAL '12' HOUR PRECEDING) AS recent
FROM (
  SELECT window_start, window_time, COUNT(*) AS n
  FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '6' HOUR))
  GROUP BY window_start, window_end, window_time
);
