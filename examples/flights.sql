-- Departures from New York by day and airport; 8 March 2013 had a snowstorm. Event time is the scheduled time, and
-- rows come in the order in which the planes left, so delays put them out of order.
SET 'table.local-time-zone' = 'America/New_York';

CREATE TABLE departures (
  origin STRING,
  dep_delay INT,
  epoch_ms BIGINT,
  scheduled AS TO_TIMESTAMP_LTZ(epoch_ms, 3),
  WATERMARK FOR scheduled AS scheduled - INTERVAL '2' HOUR
) WITH ('connector' = 'filesystem', 'path' = 'tests/conformance/data/departures.jsonl', 'format' = 'json');

SELECT window_start, origin, COUNT(*) AS flights, AVG(dep_delay) AS mean_delay, MAX(dep_delay) AS worst_delay
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' DAY))
GROUP BY window_start, window_end, origin;
