-- DISTINCT with other aggregates and with FILTER, merged over the slices of a hopping window.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_end TIMESTAMP(3),
  routes BIGINT,
  miles INT,
  hit BIGINT,
  rare STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_end, COUNT(DISTINCT origin || dest) AS routes, SUM(distance) AS miles,
  COUNT(DISTINCT dest) FILTER (WHERE dep_delay > 60) AS hit, MAX(dest) FILTER (WHERE dep_delay > 400) AS rare
FROM TABLE(HOP(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '6' HOUR, INTERVAL '1' DAY))
GROUP BY window_start, window_end;
