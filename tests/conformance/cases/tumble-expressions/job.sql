-- Keys and results that are expressions, and HAVING on an aggregate that is not selected.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  label STRING,
  band INT,
  first_dest STRING,
  late_share DECIMAL(16, 1),
  spread INT,
  latest TIMESTAMP(3)
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT DATE_FORMAT(w.window_start, 'MM/dd') AS label, distance / 1000 AS band, UPPER(MIN(dest)) AS first_dest,
  ROUND(100.0 * SUM(CASE WHEN dep_delay > 15 THEN 1 ELSE 0 END) / COUNT(*), 1) AS late_share,
  MAX(dep_delay) - MIN(dep_delay) AS spread, MAX(scheduled) AS latest
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' DAY)) AS w
GROUP BY w.window_start, w.window_end, distance / 1000
HAVING COUNT(DISTINCT carrier) > 1;
