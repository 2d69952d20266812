-- Replays the departures of three airports, one file each, in about three minutes. Watch it with --http.
SET 'pipeline.name' = 'New York departures';
SET 'execution.checkpointing.interval' = '5s';
SET 'floodmark.lateness' = 'per-split';

CREATE TABLE departures (
  origin STRING,
  dep_delay INT,
  scheduled TIMESTAMP(3),
  WATERMARK FOR scheduled AS scheduled - INTERVAL '30' MINUTE
) WITH (
  'connector' = 'filesystem',
  'path' = 'tests/conformance/data/by-airport',
  'format' = 'json',
  'floodmark.rows-per-second' = '7'
);

CREATE VIEW hourly AS
SELECT window_start, window_end, origin, COUNT(*) AS flights, AVG(dep_delay) AS mean_delay
FROM TABLE(TUMBLE(TABLE departures, DESCRIPTOR(scheduled), INTERVAL '1' HOUR))
GROUP BY window_start, window_end, origin;

-- The airport with the longest delays in each hour.
SELECT window_start, origin, flights, mean_delay
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY window_start, window_end ORDER BY mean_delay DESC) AS place FROM hourly)
WHERE place = 1;
