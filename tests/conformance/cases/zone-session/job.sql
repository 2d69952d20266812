-- Sessions on an instant are reported on the local clock.
SET 'table.local-time-zone' = 'America/New_York';

CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  ts AS TO_TIMESTAMP_LTZ(epoch_ms, 3),
  WATERMARK FOR ts AS ts - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  origin STRING,
  opened TIMESTAMP(3),
  closed TIMESTAMP(3),
  n BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT origin, SESSION_START(ts, INTERVAL '2' HOUR) AS opened, SESSION_END(ts, INTERVAL '2' HOUR) AS closed, COUNT(*) AS n
FROM departures
GROUP BY origin, SESSION(ts, INTERVAL '2' HOUR);
