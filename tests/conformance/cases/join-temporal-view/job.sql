-- A view of each key's last row serves as a versioned table, and the result can be put into windows.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE weather (
  airport STRING, observed TIMESTAMP(3), temp DOUBLE, wind DOUBLE, visibility DOUBLE,
  WATERMARK FOR observed AS observed - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'data/weather.jsonl', 'format' = 'json');

CREATE VIEW latest AS
SELECT airport, observed, visibility < 5 AS is_hazy
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY airport ORDER BY observed DESC) AS n FROM weather)
WHERE n = 1;

CREATE VIEW seen AS
SELECT d.scheduled, d.dep_delay, w.is_hazy
FROM departures d JOIN latest FOR SYSTEM_TIME AS OF d.scheduled w ON w.airport = d.origin;

CREATE TABLE results (
  window_start TIMESTAMP(3),
  is_hazy BOOLEAN,
  n BIGINT,
  mean INT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, is_hazy, COUNT(*) AS n, AVG(dep_delay) AS mean
FROM TABLE(TUMBLE(TABLE seen, DESCRIPTOR(scheduled), INTERVAL '1' DAY))
GROUP BY window_start, window_end, is_hazy;
