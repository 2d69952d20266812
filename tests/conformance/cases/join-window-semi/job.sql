-- IN with a subquery over the same windows.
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
  origin STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT id, origin FROM (SELECT * FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '2' HOUR))) d
WHERE d.carrier = 'AA' AND d.origin IN (
  SELECT airport FROM (SELECT * FROM TABLE(TUMBLE(TABLE weather, DESCRIPTOR(observed), INTERVAL '2' HOUR))) w
  WHERE d.window_start = w.window_start AND d.window_end = w.window_end AND w.visibility < 0.6
);
