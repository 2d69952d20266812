-- Ranks from a view, in a range that does not start at 1. NULL sorts first.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE VIEW ranked AS
SELECT window_end, id, arr_delay, ROW_NUMBER() OVER (PARTITION BY window_end, window_start ORDER BY arr_delay, id) AS place
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' DAY));

CREATE TABLE results (
  window_end TIMESTAMP(3),
  id BIGINT,
  arr_delay INT,
  place BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT * FROM ranked WHERE place BETWEEN 2 AND 5;
