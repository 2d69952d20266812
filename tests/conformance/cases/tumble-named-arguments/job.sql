-- A window function without TABLE(...), with named arguments and a negative offset.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  window_end TIMESTAMP(3),
  n BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, window_end, COUNT(*) AS n
FROM TUMBLE(DATA => TABLE departures, TIMECOL => DESCRIPTOR(scheduled), SIZE => INTERVAL '12' HOUR, `OFFSET` => INTERVAL '-90' MINUTE)
GROUP BY window_start, window_end;
