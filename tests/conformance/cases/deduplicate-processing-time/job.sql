-- The first row of each key to arrive.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  pt AS PROCTIME(),
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  carrier STRING,
  id BIGINT,
  dest STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT carrier, id, dest FROM (
  SELECT *, ROW_NUMBER() OVER (PARTITION BY carrier ORDER BY pt ASC) AS n FROM departures
) WHERE n = 1;
