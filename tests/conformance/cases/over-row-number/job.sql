-- ROW_NUMBER by time, with no limit, counts each key's rows.
CREATE TABLE weather (
  airport STRING, observed TIMESTAMP(3), temp DOUBLE, wind DOUBLE, visibility DOUBLE,
  WATERMARK FOR observed AS observed - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'data/weather.jsonl', 'format' = 'json');

CREATE TABLE results (
  airport STRING,
  observed TIMESTAMP(3),
  n BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT airport, observed, ROW_NUMBER() OVER (PARTITION BY airport ORDER BY observed) AS n
FROM weather
WHERE visibility < 1;
