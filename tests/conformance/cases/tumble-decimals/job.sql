-- Sums and means of decimals, floats and small integers keep Flink's types.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  origin STRING,
  km DECIMAL(38, 3),
  mean DECIMAL(38, 6),
  sevenths DECIMAL(38, 6),
  worst FLOAT,
  small SMALLINT,
  tiny TINYINT,
  any_stuck BOOLEAN,
  first_day DATE
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, origin, SUM(distance * 1.609) AS km, AVG(CAST(dep_delay AS DECIMAL(6, 1))) AS mean,
  AVG(distance / 7.0) AS sevenths, MAX(CAST(arr_delay AS FLOAT)) AS worst, SUM(CAST(dep_delay AS SMALLINT)) AS small,
  AVG(CAST(MOD(flight, 100) AS TINYINT)) AS tiny, MAX(dep_delay > 200) AS any_stuck, MIN(CAST(scheduled AS DATE)) AS first_day
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' DAY))
GROUP BY window_start, window_end, origin;
