-- Departures from New York by day and airport. Event time is the scheduled time, but rows come in the order in
-- which the planes left, so a flight that is delayed by more than two hours can miss its window.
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
