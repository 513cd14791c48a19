// The file under programs that run code in their own way: Jest's realm, Vitest's clock and Piscina's threads.
import assert from "node:assert/strict";
import { existsSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { Piscina } from "piscina";
import { CI } from "../tools.mjs";
import { folder, instance, listen, logOf, peerBinary, project, run } from "./support.ts";

it("times promises of both realms under Jest, and gives its errors their stack", async () => {
  const cwd = project({
    "package.json": "{}",
    "realm.test.js": `
      const { readFile } = require("node:fs/promises");
      const { setTimeout: sleep } = require("node:timers/promises");
      const t = require("./compiled.cjs").createTelemetry();
      afterAll(t.shutdown);
      test("spans", async () => {
        expect(sleep(0)).not.toBeInstanceOf(Promise);
        expect(await t.span("outer realm", () => sleep(60, 1))).toBe(1);
        expect(await t.span("inner realm", async () => sleep(60, 2))).toBe(2);
        t.span("not awaited", () => sleep(60));
        await sleep(100);
        await expect(t.span("failed", () => readFile("missing"))).rejects.toMatchObject({ code: "ENOENT" });
      });`,
  });
  await run(peerBinary("esbuild"), ["telemetry.ts", "--format=cjs", "--outfile=compiled.cjs"], cwd);
  await run(peerBinary("jest"), ["--transform={}", "--no-watchman", `--cacheDirectory=${folder()}`], cwd);
  const spans = logOf(join(cwd, "state"));
  assert.deepEqual(
    spans.map(({ name, outcome }) => `${name}: ${outcome}`),
    ["outer realm: ok", "inner realm: ok", "not awaited: ok", "failed: error"],
  );
  for (const { name, durationMs } of spans.slice(0, 3)) assert.ok(durationMs >= 55, name);
  assert.match(spans[3].events[0].attributes["exception.stacktrace"], /ENOENT/);
});

for (const pool of ["forks", "threads"]) {
  it(`deletes nothing when Vitest sets the date a year ahead, in ${pool}`, async (test) => {
    const cwd = project({
      "package.json": '{ "type": "module" }',
      "clock.test.ts": `
        import { test, vi } from "vitest";
        import { createTelemetry } from "./telemetry.ts";
        test("next year", async () => {
          vi.useFakeTimers({ now: Date.now() + 366 * 86_400_000 });
          const t = createTelemetry();
          t.record({ category: "test", name: "next_year" });
          await t.flush();
          t.maintain();
          await t.shutdown();
        });`,
    });
    const [stateRoot, modules] = [join(cwd, "state"), join(cwd, "node_modules")];
    symlinkSync(join(CI, "node_modules"), modules);
    const endpoint = await listen(test, (_, res) => res.writeHead(503).end());
    const earlier = instance(test, { stateRoot, endpoint, exitTimeoutMs: 200, onError: () => undefined });
    earlier.agent.usage({ model: "small", inputTokens: 1, outputTokens: 1 });
    earlier.maintain();
    await earlier.shutdown();
    const files = readdirSync(stateRoot, { recursive: true, withFileTypes: true })
      .map((entry) => join(entry.parentPath, entry.name))
      .filter((file) => /[\\/](logs|outbox)[\\/]/.test(file));
    assert.match(files.join(), /outbox/);

    // With an endpoint of its own, it looks into the outbox too.
    const env = { OTEL_EXPORTER_OTLP_ENDPOINT: await listen(test, (_, res) => res.end("{}")) };
    await run(peerBinary("vitest"), ["run", "--no-cache", `--pool=${pool}`], cwd, env);
    assert.deepEqual(
      files.filter((file) => !existsSync(file)),
      [],
    );
    assert.deepEqual(
      logOf(stateRoot)
        .map(({ name }) => name)
        .sort(),
      ["next_year", "usage"],
    );
    assert.equal(instance(test, { stateRoot }).sql("SELECT * FROM trace_stats").length, 1);
  });
}

it("keeps the record of each of 40 Piscina tasks", async () => {
  const cwd = project({
    "package.json": '{ "type": "module" }',
    "task.ts": `
      import { telemetry } from "./telemetry.ts";
      export default (count) => telemetry.record({ category: "pool", name: "task", count });`,
  });
  const env = { TELEMETRY_STATE_ROOT: join(cwd, "state") };
  const pool = new Piscina({ filename: join(cwd, "task.ts"), minThreads: 2, maxThreads: 2, env });
  const tasks = Array.from({ length: 40 }, (_, count) => count);
  await Promise.all(tasks.map((count) => pool.run(count)));
  await pool.destroy();
  assert.deepEqual(
    logOf(env.TELEMETRY_STATE_ROOT)
      .map(({ count }) => count)
      .sort((a, b) => a - b),
    tasks,
  );
});
