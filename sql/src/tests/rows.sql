SET 'table.local-time-zone' = 'America/New_York';

CREATE VIEW t AS
SELECT id, i, b, CAST(sm AS SMALLINT) AS sm, CAST(ti AS TINYINT) AS ti, d, CAST(f AS FLOAT) AS f,
  CAST(m AS DECIMAL(8, 3)) AS m, s, n, ok, dt, tm, ts, TO_TIMESTAMP_LTZ(tz, 3) AS tz, a, sa,
  CAST(r AS ROW<x INT, y STRING>) AS r, js, u,
  CASE id WHEN 1 THEN MAP['k', 1, 'j', 2] WHEN 2 THEN MAP_FROM_ARRAYS(CAST(a AS ARRAY<STRING>), a) END AS mp
FROM (VALUES
  (1, 7, 1234567890123, 300, 12, 2.675e0, 1.5, 12.345, 'Hello, wörld', '42', TRUE, DATE '2024-02-29', TIME '13:05:09',
    TIMESTAMP '2024-02-29 13:05:09.120', 1710055800500, ARRAY[3, 1, NULL, 3], ARRAY['x', 'y'], ROW(1, 'u'),
    '{"z":1.50,"a":{"c":[1,"two",{"d":null}],"b":true},"s":"q\"r","n":null,"i":5}',
    'https://me:pw@example.com:8080/a/b?x=1&y=two#top'),
  (2, -7, -5, -3, -128, -1e10, -0.1, -0.5, '', ' -3.7 ', FALSE, DATE '1969-12-31', TIME '00:00:00',
    TIMESTAMP '1969-12-31 23:59:59.999', 1704067199000, ARRAY_REMOVE(ARRAY[0], 0), ARRAY[NULL, 'b'], ROW(NULL, ''),
    '[1,2', 'nope'),
  (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)
) AS v (id, i, b, sm, ti, d, f, m, s, n, ok, dt, tm, ts, tz, a, sa, r, js, u);
