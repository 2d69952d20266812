-- A window function without an aggregate repeats each row.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  id BIGINT,
  window_start TIMESTAMP(3),
  window_end TIMESTAMP(3),
  window_time TIMESTAMP(3)
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, window_start, window_end, window_time
FROM TABLE(HOP(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '20' MINUTE, INTERVAL '1' HOUR, INTERVAL '5' MINUTE))
WHERE carrier = 'HA';
