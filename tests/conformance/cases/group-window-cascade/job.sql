-- TUMBLE_ROWTIME is a time attribute, here for sessions of busy hours.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  origin STRING,
  opened TIMESTAMP(3),
  closed TIMESTAMP(3),
  total BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT origin, SESSION_START(hour_time, INTERVAL '90' MINUTE) AS opened, SESSION_END(hour_time, INTERVAL '90' MINUTE) AS closed,
  SUM(n) AS total
FROM (
  SELECT origin, TUMBLE_ROWTIME(scheduled, INTERVAL '1' HOUR) AS hour_time, COUNT(*) AS n
  FROM departures
  GROUP BY origin, TUMBLE(scheduled, INTERVAL '1' HOUR)
)
WHERE n > 20
GROUP BY SESSION(hour_time, INTERVAL '90' MINUTE), origin;
