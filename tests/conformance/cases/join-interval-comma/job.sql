-- An interval join whose conditions are all in WHERE, with strict bounds.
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
  temp DOUBLE
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT d.id, w.temp
FROM departures AS d, weather AS w
WHERE w.airport = d.origin AND d.scheduled > w.observed AND w.observed > d.scheduled - INTERVAL '2' HOUR
  AND d.carrier = 'AS' AND w.wind * 100 < d.distance;
