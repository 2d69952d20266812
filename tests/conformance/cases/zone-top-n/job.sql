-- Top-N within the days of a zone east of UTC.
SET 'table.local-time-zone' = 'Asia/Kolkata';

CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  ts AS TO_TIMESTAMP_LTZ(epoch_ms, 3),
  WATERMARK FOR ts AS ts - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  id BIGINT,
  local_time STRING
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, id, CAST(ts AS STRING) AS local_time FROM (
  SELECT *, ROW_NUMBER() OVER (PARTITION BY window_start, window_end ORDER BY dep_delay DESC, id) AS place
  FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(ts), INTERVAL '1' DAY))
) WHERE place <= 2;
