-- LIKE adds a computed event time to a table, a hint chooses the file, and AS SELECT makes the sink.
CREATE TABLE departures (
  id BIGINT, scheduled TIMESTAMP(3), epoch_ms BIGINT, carrier STRING, flight INT, origin STRING, dest STRING,
  dep_delay INT, arr_delay INT, distance INT,
  WATERMARK FOR scheduled AS scheduled - INTERVAL '1' DAY
) WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TEMPORARY TABLE flights (
  id BIGINT NOT NULL COMMENT 'row of the data set', `scheduled` VARCHAR(19), dep_delay INTEGER
) COMMENT 'no event time' WITH ('connector' = 'filesystem', 'path' = 'data/departures.jsonl', 'format' = 'json');

CREATE TABLE IF NOT EXISTS timed (
  left_at AS TIMESTAMPADD(MINUTE, dep_delay, TO_TIMESTAMP(scheduled)),
  WATERMARK FOR left_at AS left_at - INTERVAL '1:30' HOUR TO MINUTE
) LIKE flights (INCLUDING OPTIONS);

CREATE VIEW newark (t) AS SELECT left_at FROM timed /*+ OPTIONS('path' = 'data/by-airport/EWR.jsonl') */;

CREATE TABLE results WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'json') AS
select window_start, count(1) as n
from table(tumble(table newark, descriptor(t), interval '8' hours))
group by window_start, window_end;
