-- Ranks by time. Rows with the same time share one.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  id BIGINT,
  r BIGINT,
  d BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, RANK() OVER (PARTITION BY origin ORDER BY scheduled) AS r,
  DENSE_RANK() OVER (PARTITION BY origin ORDER BY scheduled) AS d
FROM departures
WHERE dest = 'SJU';
