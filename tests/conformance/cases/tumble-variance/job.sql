-- Variances and standard deviations, of doubles and of integers. One row has no sample variance.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE results (
  window_start TIMESTAMP(3),
  carrier STRING,
  pop DOUBLE,
  samp DOUBLE,
  var_int INT,
  samp_int INT,
  dev_int INT,
  var DOUBLE
) WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json');

INSERT INTO results
SELECT window_start, carrier, STDDEV_POP(CAST(dep_delay AS DOUBLE)) AS pop, STDDEV_SAMP(CAST(arr_delay AS DOUBLE)) AS samp,
  VAR_POP(dep_delay) AS var_int, VAR_SAMP(dep_delay) AS samp_int, STDDEV(distance) AS dev_int, VARIANCE(CAST(distance AS DOUBLE)) AS var
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' DAY))
WHERE carrier IN ('HA', 'VX', 'F9', 'UA')
GROUP BY window_start, window_end, carrier;
