-- Rows of the same time follow the later keys. ORDER BY names an alias and a position.
-- Order matters.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  t TIMESTAMP(3),
  dep_delay INT,
  id BIGINT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT scheduled AS t, dep_delay, id FROM departures WHERE dest = 'SJU' ORDER BY t, 2 DESC, id;
