-- Rows of either side with no partner come out padded.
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
  id BIGINT,
  airport STRING,
  observed TIMESTAMP(3)
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT d.id, w.airport, CAST(w.observed AS TIMESTAMP(3)) AS observed
FROM (SELECT * FROM departures WHERE dep_delay > 280) d
FULL OUTER JOIN (SELECT * FROM weather WHERE visibility < 0.6) w
  ON d.origin = w.airport AND d.scheduled >= w.observed AND d.scheduled < w.observed + INTERVAL '1' HOUR;
