-- A filter and an aggregate that read the window's bounds, with late rows.
SET 'pipeline.auto-watermark-interval' = '0';

CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '20' MINUTE
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  origin STRING,
  last_minute INT,
  n BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, origin, MAX(TIMESTAMPDIFF(MINUTE, window_start, scheduled)) AS last_minute, COUNT(*) AS n
FROM TABLE(HOP(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '2' HOUR, INTERVAL '4' HOUR))
WHERE HOUR(window_start) = 12
GROUP BY window_start, window_end, origin;
