-- A full outer window join with USING.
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
  window_start TIMESTAMP(3),
  airport STRING,
  n BIGINT,
  wind DOUBLE
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
WITH stuck AS (
  SELECT window_start, window_end, origin AS airport, COUNT(*) AS n
  FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '6' HOUR))
  WHERE dep_delay > 180
  GROUP BY window_start, window_end, origin
), windy AS (
  SELECT window_start, window_end, airport, MAX(wind) AS wind
  FROM TABLE(TUMBLE(TABLE weather, DESCRIPTOR(observed), INTERVAL '6' HOUR))
  GROUP BY window_start, window_end, airport
  HAVING MAX(wind) > 20
)
SELECT window_start, airport, n, wind FROM stuck FULL JOIN windy USING (window_start, window_end, airport);
