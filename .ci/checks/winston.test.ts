// winston's JSON lines through logStream().
import assert from "node:assert/strict";
import { it } from "node:test";
import winston from "winston";
import { instance, until } from "./support.ts";

const { combine, errors, json, timestamp } = winston.format;

function loggerFor(t, options) {
  return winston.createLogger({ ...options, transports: new winston.transports.Stream({ stream: t.logStream() }) });
}

/** For each of winston's levels, those of ours that would be fair. */
const LEVELS = {
  npm: {
    error: /error/,
    warn: /warn/,
    info: /info/,
    http: /info|debug/,
    verbose: /debug/,
    debug: /debug/,
    silly: /trace/,
  },
  syslog: {
    emerg: /fatal/,
    alert: /fatal/,
    crit: /fatal|error/,
    error: /error/,
    warning: /warn/,
    notice: /info/,
    info: /info/,
    debug: /debug/,
  },
};
for (const [set, expected] of Object.entries(LEVELS)) {
  it(`knows winston's ${set} levels`, async (test) => {
    const t = instance(test, { logLevel: "trace" });
    const names = Object.keys(winston.config[set].levels);
    const logger = loggerFor(t, { levels: winston.config[set].levels, level: names.at(-1) });
    for (const level of names) logger.log(level, level);
    await until(() => t.query().length === names.length);
    for (const { name, message } of t.query()) assert.match(name, expected[message], `${message} became ${name}`);
  });
}

it("takes winston's stack as the exception's, in the active span", async (test) => {
  const t = instance(test);
  const logger = loggerFor(t, { format: combine(errors({ stack: true }), timestamp(), json()) });
  const spanId = t.span("s", (span) => {
    logger.error(new TypeError("bad"));
    logger.error("failed:", new TypeError("bad"));
    return span.context.spanId;
  });
  await until(() => t.query({ type: "log" }).length === 2);
  const logs = t.query({ type: "log" }).reverse();
  assert.deepEqual(
    logs.map(({ message }) => message),
    ["bad", "failed: bad"],
  );
  for (const log of logs) {
    assert.deepEqual([log.name, log.spanId, log.metadata.stack], ["error", spanId, undefined]);
    assert.match(log.metadata["exception.stacktrace"], /^TypeError: bad\n +at /);
  }
});
