-- Two interval joins in a row.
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
  temp_before DOUBLE,
  temp_after DOUBLE
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT d.id, earlier.temp AS temp_before, later.temp AS temp_after
FROM departures d
JOIN weather earlier ON earlier.airport = d.origin AND earlier.observed BETWEEN d.scheduled - INTERVAL '59' MINUTE AND d.scheduled
LEFT JOIN weather later ON later.airport = d.origin AND later.observed BETWEEN d.scheduled + INTERVAL '1' MINUTE AND d.scheduled + INTERVAL '40' MINUTE
WHERE d.carrier = 'VX';
