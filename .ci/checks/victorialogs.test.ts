// The real VictoriaLogs, which takes only protobuf. What it stored is read back through its query API.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { before, describe, it } from "node:test";
import { CACHE } from "../tools.mjs";
import { freePort, relay } from "./backends.ts";
import { folder, instance, onPath, run, SPAN_ID, TRACE_ID, TRACEPARENT, until } from "./support.ts";

const VERSION = "v1.52.2";
const BASE_PATH = "/insert/opentelemetry";
const REFUSED = `${BASE_PATH}/v1/logs application/json 400`;
const TAKEN = `${BASE_PATH}/v1/logs application/x-protobuf 200`;

const skip = !onPath("go") && "go is not on the PATH";
if (skip) console.error(`\n!!! SKIPPED: nothing was checked against the real VictoriaLogs, since ${skip}.\n`);

async function build() {
  const directory = join(CACHE, `victoria-logs-${VERSION}`);
  const binary = join(directory, "victoria-logs");
  if (!existsSync(binary)) {
    const program = `github.com/VictoriaMetrics/VictoriaLogs/app/victoria-logs@${VERSION}`;
    await run("go", ["install", program], folder(), { GOBIN: directory, CGO_ENABLED: "0" });
  }
  return binary;
}

async function victoriaLogs(test, binary) {
  const address = `127.0.0.1:${await freePort()}`;
  const url = `http://${address}`;
  const args = [`-httpListenAddr=${address}`, "-storageDataPath=data", "-loggerLevel=ERROR"];
  const child = spawn(binary, args, { cwd: folder(), stdio: ["ignore", "ignore", "inherit"] });
  test.after(() => child.kill("SIGKILL") && once(child, "exit"));
  await until(() => fetch(`${url}/health`).then(Boolean, () => false));
  return {
    url,
    /** Every row, once there are `count`: a row can be found a moment after it was taken. */
    async rows(count) {
      let lines = [];
      await until(async () => {
        const answer = await fetch(`${url}/select/logsql/query?query=*`);
        const body = await answer.text();
        assert.equal(answer.status, 200, body);
        lines = body.split("\n").filter(Boolean);
        return lines.length >= count;
      });
      return lines.map((line) => JSON.parse(line));
    },
  };
}

describe("VictoriaLogs", { skip }, () => {
  let binary = "";
  before(async () => {
    binary = await build();
  });

  const cases = [
    ["with no protocol set, after refusing JSON once", {}, [REFUSED, TAKEN, TAKEN]],
    ["when protobuf is asked for", { protocol: "http/protobuf" }, [TAKEN, TAKEN]],
  ];
  for (const [how, options, requests] of cases) {
    it(`stores events and logs ${how}`, async (test) => {
      const backEnd = await victoriaLogs(test, binary);
      const { url, seen } = await relay(test, backEnd.url);
      const errors = [];
      const t = instance(test, {
        ...options,
        endpoint: url + BASE_PATH,
        env: { TRACEPARENT },
        serviceName: "shop",
        exitTimeoutMs: 10_000,
        onError: (error) => errors.push(error),
      });
      const metadata = {
        text: 'é"😀\n',
        int: -(2 ** 53) + 1,
        zero: 0,
        real: 0.1,
        no: false,
        list: [1, "a"],
        map: { a: { b: 1 } },
      };
      t.record({ category: "cart", name: "paid", sessionId: "s", durationMs: 1.5, metadata });
      assert.equal(await t.flush(), true);
      t.log.warn("Größe 大", { n: 2 });
      assert.equal(await t.flush(), true);

      assert.deepEqual(seen, requests);
      assert.deepEqual(errors, []);
      const { sent, dropped, waiting } = t.status().export.logs;
      assert.deepEqual({ sent, dropped, waiting }, { sent: 2, dropped: 0, waiting: 0 });

      const rows = (await backEnd.rows(2))
        .map(({ _stream, _stream_id, "service.instance.id": _id, ...row }) => ({
          ...row,
          _time: Date.parse(row._time),
        }))
        .sort((a, b) => a.severity_number - b.severity_number);
      const common = (name) => ({
        _time: Date.parse(t.query({ name })[0].ts),
        trace_id: TRACE_ID,
        span_id: SPAN_ID,
        "service.name": "shop",
        "scope.name": "telemetry.ts",
        "scope.version": t.status().version,
        "telemetry.sdk.name": "telemetry.ts",
        "telemetry.sdk.language": "nodejs",
        "telemetry.sdk.version": t.status().version,
        "process.runtime.name": "nodejs",
        "process.runtime.version": process.versions.node,
      });
      assert.deepEqual(rows, [
        {
          ...common("paid"),
          _msg: "cart.paid",
          event_name: "cart.paid",
          severity_number: "9",
          severity_text: "INFO",
          "session.id": "s",
          source: "server",
          duration_ms: "1.5",
          text: 'é"😀\n',
          int: "-9007199254740991",
          zero: "0",
          real: "0.1",
          no: "false",
          list: '[1,"a"]',
          "map.a.b": "1",
        },
        { ...common("warn"), _msg: "Größe 大", severity_number: "13", severity_text: "WARN", n: "2" },
      ]);
    });
  }
});
