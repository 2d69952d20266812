-- Needs the binary of own_source.rs, which registers the connector and the function.
CREATE TABLE readings (
  sensor STRING,
  celsius DOUBLE,
  taken TIMESTAMP_LTZ(3) METADATA FROM 'timestamp',
  WATERMARK FOR taken AS SOURCE_WATERMARK()
) WITH ('connector' = 'sensors', 'seconds' = '11');

CREATE TABLE hottest (sensor STRING, until_time TIMESTAMP(3), degrees DOUBLE) WITH ('connector' = 'print');

INSERT INTO hottest
SELECT sensor, window_end, ROUND(MAX(fahrenheit(celsius)), 1)
FROM TABLE(TUMBLE(TABLE readings, DESCRIPTOR(taken), INTERVAL '10' SECOND))
GROUP BY sensor, window_start, window_end;
