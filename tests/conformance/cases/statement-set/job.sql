-- Two queries share a source and a sink. Columns that are not listed are NULL.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (kind STRING, id BIGINT, window_start TIMESTAMP(3), n BIGINT)
WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

EXECUTE STATEMENT SET BEGIN
INSERT INTO results (id, kind) SELECT id, 'stuck' FROM departures WHERE dep_delay > 330;
INSERT INTO results (kind, window_start, n)
SELECT 'day', window_start, COUNT(*)
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' DAY))
GROUP BY window_start, window_end;

END;
