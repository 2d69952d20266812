-- Grouping sets over cumulating windows with an offset.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_end TIMESTAMP(3),
  origin STRING,
  carrier STRING,
  miles INT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_end, origin, carrier, SUM(distance) AS miles
FROM TABLE(CUMULATE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '12' HOUR, INTERVAL '1' DAY, INTERVAL '5' HOUR))
WHERE carrier LIKE 'U_'
GROUP BY window_start, window_end, GROUPING SETS ((origin), (carrier), ());
