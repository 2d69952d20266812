-- Running totals. Rows with the same time share a result.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  id BIGINT,
  miles INT,
  first_dest STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, SUM(distance) OVER (PARTITION BY carrier ORDER BY scheduled) AS miles,
  MIN(dest) OVER (PARTITION BY carrier ORDER BY scheduled) AS first_dest
FROM departures
WHERE carrier IN ('VX', 'AS');
