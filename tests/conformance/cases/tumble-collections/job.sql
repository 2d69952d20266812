-- Aggregates that gather values.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  carrier STRING,
  places ARRAY<STRING>,
  origins MULTISET<STRING>,
  flights STRING,
  first_dest STRING,
  last_delay INT
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, carrier, ARRAY_SORT(ARRAY_AGG(DISTINCT dest)) AS places, COLLECT(origin) AS origins,
  LISTAGG(CAST(flight AS STRING), '/') AS flights, FIRST_VALUE(dest) AS first_dest, LAST_VALUE(arr_delay) AS last_delay
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' DAY))
WHERE carrier IN ('VX', 'AS')
GROUP BY window_start, window_end, carrier;
