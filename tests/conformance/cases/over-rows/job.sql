-- A moving average over the last three rows.
CREATE TABLE weather (
  airport STRING, observed TIMESTAMP(3), temp DOUBLE, wind DOUBLE, visibility DOUBLE,
  WATERMARK FOR observed AS observed - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'data/weather.jsonl', 'format' = 'json');

CREATE TABLE results (
  airport STRING,
  observed TIMESTAMP(3),
  mean DOUBLE,
  gust DOUBLE,
  kinds BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT airport, observed, AVG(temp) OVER w AS mean, MAX(wind) OVER w AS gust, COUNT(DISTINCT visibility) OVER w AS kinds
FROM weather
WHERE observed < TIMESTAMP '2013-03-08 12:00:00'
WINDOW w AS (PARTITION BY airport ORDER BY observed ROWS BETWEEN 2 PRECEDING AND CURRENT ROW);
