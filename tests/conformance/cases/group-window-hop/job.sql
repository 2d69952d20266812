-- GROUP BY HOP, with a size that is no multiple of the slide, and late rows.
SET 'pipeline.auto-watermark-interval' = '0';

CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '20' MINUTE
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  opened TIMESTAMP(3),
  closed TIMESTAMP(3),
  n BIGINT,
  mean INT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT HOP_START(scheduled, INTERVAL '5' HOUR, INTERVAL '7' HOUR) AS opened,
  HOP_END(scheduled, INTERVAL '5' HOUR, INTERVAL '7' HOUR) AS closed, COUNT(*) AS n, AVG(distance) AS mean
FROM departures
GROUP BY HOP(scheduled, INTERVAL '5' HOUR, INTERVAL '7' HOUR);
