-- A table joined with itself on a computed key, and the result put into windows.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE VIEW pairs AS
SELECT a.origin, a.scheduled
FROM departures a JOIN departures b
  ON a.origin || a.dest = b.origin || b.dest AND a.id <> b.id
  AND b.scheduled BETWEEN a.scheduled - INTERVAL '5' MINUTE AND a.scheduled + INTERVAL '5' MINUTE;

CREATE TABLE results (
  window_start TIMESTAMP(3),
  origin STRING,
  n BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, origin, COUNT(*) AS n
FROM TABLE(TUMBLE(TABLE pairs, DESCRIPTOR(scheduled), INTERVAL '1' DAY))
GROUP BY window_start, window_end, origin;
