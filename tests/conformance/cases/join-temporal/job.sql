-- Each flight with the weather report that held at its time. A condition does not bring back an older report.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE weather (
  airport STRING, observed TIMESTAMP(3), temp DOUBLE, wind DOUBLE, visibility DOUBLE,
  WATERMARK FOR observed AS observed - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'data/weather.jsonl', 'format' = 'json');

CREATE TABLE reports (
  airport STRING, observed TIMESTAMP(3), wind DOUBLE,
  PRIMARY KEY (airport) NOT ENFORCED,
  WATERMARK FOR observed AS observed - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'data/weather.jsonl', 'format' = 'json');

CREATE TABLE results (
  id BIGINT,
  wind DOUBLE
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT d.id, r.wind
FROM departures AS d
LEFT JOIN reports FOR SYSTEM_TIME AS OF d.scheduled AS r ON d.origin = r.airport AND r.wind > 10
WHERE d.carrier = 'VX';
