-- A condition in ON does not remove rows of the side that is kept; one in WHERE does.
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
  airport STRING,
  observed TIMESTAMP(3),
  id BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT w.airport, w.observed, d.id
FROM departures d RIGHT JOIN weather w
  ON d.origin = w.airport AND d.scheduled BETWEEN w.observed AND TIMESTAMPADD(MINUTE, 30, w.observed)
  AND d.dep_delay > 120 AND w.airport <> 'LGA'
WHERE w.visibility < 1;
