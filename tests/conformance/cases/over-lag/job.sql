-- Changes from earlier rows.
CREATE TABLE weather (
  airport STRING, observed TIMESTAMP(3), temp DOUBLE, wind DOUBLE, visibility DOUBLE,
  WATERMARK FOR observed AS observed - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'data/weather.jsonl', 'format' = 'json');

CREATE TABLE results (
  airport STRING,
  observed TIMESTAMP(3),
  warmer DOUBLE,
  before_last TIMESTAMP(3),
  old_wind DOUBLE
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT airport, observed, ROUND(temp - LAG(temp) OVER w, 2) AS warmer, LAG(observed, 2) OVER w AS before_last,
  LAG(wind, 3, CAST(-1 AS DOUBLE)) OVER w AS old_wind
FROM weather
WHERE HOUR(observed) IN (0, 12)
WINDOW w AS (PARTITION BY airport ORDER BY observed);
