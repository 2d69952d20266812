-- IN without a window gives each row once, when its first partner has arrived.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE weather (
  airport STRING, observed TIMESTAMP(3), temp DOUBLE, wind DOUBLE, visibility DOUBLE,
  WATERMARK FOR observed AS observed - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'data/weather.jsonl', 'format' = 'json');

CREATE TABLE results (
  id BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id FROM departures WHERE origin IN (SELECT airport FROM weather WHERE wind > 25) AND dest = 'SEA';
