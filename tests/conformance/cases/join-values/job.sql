-- An inner join without time bounds never retracts a row.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  id BIGINT,
  name STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT d.id, names.name
FROM departures d JOIN (VALUES ('HA', 'Hawaiian'), ('AS', 'Alaska'), ('ZZ', 'Nobody')) AS names (code, name) ON d.carrier = names.code;
