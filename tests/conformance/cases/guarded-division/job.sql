-- A filter in an outer query protects a division in a view.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE VIEW ratios AS SELECT id, carrier, dep_delay, distance / dep_delay AS ratio FROM departures;

CREATE TABLE results (
  id BIGINT,
  ratio INT,
  other INT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, ratio, CASE WHEN dep_delay = 1 THEN NULL ELSE 100 / (dep_delay - 1) END AS other
FROM ratios
WHERE dep_delay <> 0 AND carrier = 'VX';
