// A host that serves `routes()` on loopback: `routes-host.mjs <directory>`. It sends its parent its port, then answers
// each message with its longest stall since the one before. A stall is the time between two runs of a 1 ms timer.
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { createTelemetry } from "./telemetry.js";

const server = createServer(createTelemetry({ stateRoot: process.argv[2], serviceName: "bench", env: {} }).routes());
let last = performance.now();
let longest = 0;
let asked = false;

// The timer gives the answer, so that a stall which has only just ended is in it.
setInterval(() => {
  const now = performance.now();
  longest = Math.max(longest, now - last);
  last = now;
  if (!asked) return;
  process.send(longest);
  longest = 0;
  asked = false;
}, 1);

process.on("message", () => {
  asked = true;
});
process.on("disconnect", () => process.exit());
server.listen(0, "127.0.0.1", () => process.send((server.address() as AddressInfo).port));
