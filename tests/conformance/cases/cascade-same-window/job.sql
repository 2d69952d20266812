-- A second aggregate within the windows of the first.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  window_end TIMESTAMP(3),
  places BIGINT,
  busiest BIGINT,
  total BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, window_end, COUNT(*) AS places, MAX(n) AS busiest, SUM(n) AS total
FROM (
  SELECT window_start, window_end, dest, COUNT(*) AS n
  FROM TABLE(CUMULATE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '8' HOUR, INTERVAL '1' DAY))
  GROUP BY window_start, window_end, dest
)
GROUP BY window_start, window_end;
