-- SESSION without an aggregate gives each row its session.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  id BIGINT,
  dest STRING,
  window_start TIMESTAMP(3),
  window_end TIMESTAMP(3)
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, dest, window_start, window_end
FROM TABLE(SESSION(TABLE departures PARTITION BY (carrier, origin), DESCRIPTOR(scheduled), INTERVAL '3' HOUR))
WHERE carrier = 'VX';
