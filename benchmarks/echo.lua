-- For wrk: post a body of the given size, and end with one line of JSON.

function init(args)
  wrk.method = "POST"
  wrk.headers["Content-Type"] = "application/octet-stream"
  wrk.body = string.rep("x", tonumber(args[1]))
end

function done(summary, latency)
  local errors = 0
  for _, count in pairs(summary.errors) do
    errors = errors + count
  end
  print(string.format(
    '{"calls": %d, "bytes": %d, "errors": %d, "seconds": %f, "p50_ms": %f, "p99_ms": %f}',
    summary.requests, summary.bytes, errors, summary.duration / 1e6,
    latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end
