-- Hopping windows on New York's clock, and window_time as an instant.
SET 'table.local-time-zone' = 'America/New_York';

CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  ts AS TO_TIMESTAMP_LTZ(epoch_ms, 3),
  WATERMARK FOR ts AS ts - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  window_end TIMESTAMP(3),
  window_time TIMESTAMP(3) WITH LOCAL TIME ZONE,
  n BIGINT,
  last_hour BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, window_end, window_time, COUNT(*) AS n, MAX(HOUR(ts)) AS last_hour
FROM TABLE(HOP(TABLE departures, DESCRIPTOR(ts), INTERVAL '6' HOUR, INTERVAL '12' HOUR))
GROUP BY window_start, window_end, window_time;
