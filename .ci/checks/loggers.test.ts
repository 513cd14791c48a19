// The JSON lines of real loggers and formats through logStream().
import assert from "node:assert/strict";
import { Writable } from "node:stream";
import { it } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { ecsFormat as ecsPino } from "@elastic/ecs-pino-format";
import { ecsFormat as ecsWinston } from "@elastic/ecs-winston-format";
import { createGcpLoggingPinoConfig } from "@google-cloud/pino-logging-gcp-config";
import { configureSync, getLogger, jsonLinesFormatter } from "@logtape/logtape";
import bunyan from "bunyan";
import { pino } from "pino";
import winston from "winston";
import { instance } from "./support.ts";

const { colorize, combine, json, logstash, timestamp } = winston.format;
const err = new RangeError("no room");

function withWinston(format, fields) {
  return (stream) =>
    winston.createLogger({ format, transports: new winston.transports.Stream({ stream }) }).error("failed", fields);
}

/** Each writes one error with the message "failed". The settings keep Google's from asking a metadata server. */
const LOGGERS = {
  "winston in colour": withWinston(combine(timestamp(), colorize(), json()), { stack: err.stack }),
  "winston for logstash": withWinston(combine(timestamp(), logstash()), { stack: err.stack }),
  "winston for Elastic": withWinston(ecsWinston({ apmIntegration: false }), { err }),
  "pino for Elastic": (stream) => pino(ecsPino({ apmIntegration: false }), stream).error({ err }, "failed"),
  "pino for Google Cloud": (stream) => {
    const settings = {
      serviceContext: { service: "shop" },
      traceGoogleCloudProjectId: "p",
      inihibitDiagnosticMessage: true,
    };
    pino(createGcpLoggingPinoConfig(settings), stream).error({ err }, "failed");
  },
  bunyan: (stream) =>
    bunyan.createLogger({ name: "shop", stream, serializers: bunyan.stdSerializers }).error({ err }, "failed"),
  LogTape: (stream) => {
    const loggers = [
      { category: "shop", sinks: ["lines"] },
      { category: ["logtape", "meta"], sinks: [] },
    ];
    configureSync({ sinks: { lines: (record) => stream.write(jsonLinesFormatter(record)) }, loggers });
    getLogger("shop").error("failed", { error: err });
  },
};

for (const [logger, write] of Object.entries(LOGGERS)) {
  it(`keeps the level, the time, the message and the error's type of ${logger}`, async (test) => {
    const t = instance(test);
    const lines = [];
    write(new Writable({ write: (line, _, done) => done(void lines.push(line)) }));
    await sleep(50);
    const before = new Date().toISOString();
    await sleep(5);
    t.logStream().write(lines.at(-1));
    const [{ name, message, ts, metadata }] = t.query();
    assert.deepEqual(
      { name, message, hasOwnTime: ts <= before, type: metadata["exception.type"] },
      { name: "error", message: "failed", hasOwnTime: true, type: "RangeError" },
      `${lines.at(-1)}`,
    );
  });
}
