// Any program that keeps Fn's container contract is a function. This one uses no FDK.
//
// curl 'http://127.0.0.1:8080/function/node?name=Ada'

const fs = require("node:fs");
const http = require("node:http");

const server = http.createServer({ keepAliveTimeout: 0, requestTimeout: 0 }, (call, reply) => {
  // Every call is a POST to /call. The caller's own URL comes in a header, except on /invoke.
  const url = call.headers["fn-http-request-url"];
  const name = (url && new URL(url).searchParams.get("name")) || "world";

  call.resume().on("end", () => {
    reply.setHeader("Content-Type", "application/json");
    reply.end(JSON.stringify({ hello: name, from: "node" }));
  });
});

// The socket must be listening, and writable by all, by the time its name appears.
const listener = process.env.FN_LISTENER.replace(/^unix:/, "");
server.listen(`${listener}.new`, () => {
  fs.chmodSync(`${listener}.new`, 0o666);
  fs.renameSync(`${listener}.new`, listener);
});
