-- The time attribute outlives deduplication.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE VIEW firsts AS
SELECT origin, dest, scheduled
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY origin, dest ORDER BY scheduled) AS n FROM departures)
WHERE n = 1;

CREATE TABLE results (
  window_start TIMESTAMP(3),
  new_routes BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, COUNT(*) AS new_routes
FROM TABLE(TUMBLE(TABLE firsts, DESCRIPTOR(scheduled), INTERVAL '6' HOUR))
GROUP BY window_start, window_end;
